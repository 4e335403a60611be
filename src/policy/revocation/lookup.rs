//! Looks a token up in the revocation lists.

use std::fmt;
use std::time::Duration;

use super::{RevocationSet, RevokedTokens};
use crate::policy::identity::Identity;
use crate::policy::time::Time;

/// Where a revoked token is listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RevocationSource {
    InFile,
    Intercepted,
    AtAuthority,
}

impl fmt::Display for RevocationSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InFile => "it is listed in a revocation file",
            Self::Intercepted => "a warrant intercepted it earlier",
            Self::AtAuthority => "the authority revoked it, or its session",
        })
    }
}

/// Looks a token up among the intercepted tokens, and then in the files.
pub fn find(
    files: &[impl AsRef<RevocationSet>],
    intercepted: &RevokedTokens,
    identity: &Identity,
    horizon: Time,
) -> Option<RevocationSource> {
    if intercepted.contains(identity) {
        return Some(RevocationSource::Intercepted);
    }
    in_files(files, identity, horizon).then_some(RevocationSource::InFile)
}

/// Whether a revocation file lists the token. An entry applies while its expiry is after `horizon`.
pub fn in_files(files: &[impl AsRef<RevocationSet>], identity: &Identity, horizon: Time) -> bool {
    // A stream may outlive its token. An entry that lasts as long as the token must then still
    // apply, so the horizon never passes the token's expiry.
    let horizon = horizon.min(identity.expires_at.minus(Duration::from_secs(1)));
    files.iter().any(|set| set.as_ref().lists(identity, horizon))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::policy::revocation::{Entry, RevocationId};

    #[test]
    fn an_entry_in_a_file_applies_until_it_expires_unless_it_lasts_as_long_as_its_token() {
        let at = Time::from_seconds;
        let mut set = RevocationSet::default();
        set.insert(Entry::TokenId("listed"), at(10)).unwrap();
        let files = [RevocationSet::default(), set].map(Arc::new);
        let intercepted =
            RevokedTokens::new(1, [(RevocationId::of_token_id("", "caught"), at(10))]);
        for (jti, exp, horizon, expected) in [
            ("listed", 99, 9, Some(RevocationSource::InFile)),
            ("listed", 99, 10, None),
            ("listed", 10, 99, Some(RevocationSource::InFile)),
            ("caught", 99, 9, Some(RevocationSource::Intercepted)),
            ("other", 99, 9, None),
        ] {
            let token = Identity::for_test(serde_json::json!({"jti": jti, "exp": exp}));
            let found = find(&files, &intercepted, &token, at(horizon));
            assert_eq!(found, expected, "{jti} {exp} {horizon}");
        }
    }

    #[test]
    fn only_a_file_reaches_from_an_outside_token_to_what_the_authority_made_from_it() {
        let at = Time::from_seconds;
        let source = RevocationId::of_token_id("idp", "source");
        let claims = serde_json::json!({
            "iss": "authority", "jti": "derived", "exp": 99,
            "derived_from": {"iss": ["idp"], "jti": ["source"], "rid": [source]},
        });
        let derived = Identity::own_for_test(claims.clone());
        let outside = Identity::for_test(claims);
        let intercepted = RevokedTokens::new(1, [(source, at(10))]);
        for (entry, expected) in [
            (Entry::TokenId("source"), Some(RevocationSource::InFile)),
            (Entry::Id(&source), Some(RevocationSource::InFile)),
            (Entry::TokenId("other"), None),
            (Entry::Id(&RevocationId::of_token_id("other", "source")), None),
        ] {
            let mut set = RevocationSet::default();
            set.insert(entry, at(10)).unwrap();
            let files = [Arc::new(set)];
            assert_eq!(find(&files, &intercepted, &derived, at(9)), expected, "{entry:?}");
            assert_eq!(find(&files, &intercepted, &derived, at(10)), None, "{entry:?}");
            assert_eq!(find(&files, &intercepted, &outside, at(9)), None, "{entry:?}");
        }
    }
}
