//! The rules, keys, warrants and revocation files that are in force at one moment.

use std::sync::Arc;
use std::time::Duration;

use crate::config::Rules;
use crate::jwt::Verifier;
use crate::policy::revocation::RevocationSet;
use crate::policy::warrant::WarrantIndex;

/// What requests are decided by, replaced as a whole.
#[derive(Clone)]
pub struct Snapshot {
    pub rules: Rules,
    pub verifier: Arc<Verifier>,
    pub warrants: WarrantIndex,
    pub revocations: Vec<Arc<RevocationSet>>,
    /// The longest leeway of any issuer: how long a revocation must outlive its token.
    pub leeway: Duration,
}
