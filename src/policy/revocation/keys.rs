//! What a token is looked up by in the revocation lists.

use super::{Entry, RevocationId};

/// A token's ids, and the hashes that find it in a revocation set. They are computed once for each
/// token, so that a request does not hash them again for each set.
#[derive(Clone, Debug)]
pub struct RevocationKeys {
    pub id: RevocationId,
    /// The ids that revoke this token together with other tokens of its session. Only a token from
    /// the authority has any.
    pub groups: Box<[RevocationId]>,
    pub(super) id_hash: u64,
    pub(super) token_id_hash: Option<u64>,
}

impl RevocationKeys {
    pub(in crate::policy) fn new(
        id: RevocationId,
        token_id: Option<&str>,
        groups: Box<[RevocationId]>,
    ) -> Self {
        Self {
            id,
            groups,
            id_hash: Entry::Id(&id).hash(),
            token_id_hash: token_id.map(|token_id| Entry::TokenId(token_id).hash()),
        }
    }
}
