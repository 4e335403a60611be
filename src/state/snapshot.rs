//! The rules, keys, warrants and revocation files that are in force at one moment.

use std::sync::Arc;
use std::time::Duration;

use crate::config::Rules;
use crate::config::authority::TransmitterConfig;
use crate::jwt::{KeyCell, Verifier};
use crate::policy::revocation::RevocationSet;
use crate::policy::warrant::{WarrantIndex, WarrantSet};

/// A snapshot is never edited: a change publishes a new one. So a request that holds a snapshot
/// sees rules, warrants and revocation files that belong together.
#[derive(Clone)]
pub struct Snapshot {
    pub rules: Rules,
    pub verifier: Arc<Verifier>,
    pub transmitters: Arc<[Transmitter]>,
    /// The warrants from files and the warrants from the authority.
    pub warrants: WarrantIndex,
    /// The contents of the revocation files.
    pub revocations: Vec<Arc<RevocationSet>>,
    /// The longest leeway of any issuer. A revocation must outlive its token by this long.
    pub leeway: Duration,
}

impl Snapshot {
    pub fn with_authority_warrants(mut self, issued: WarrantSet) -> Self {
        self.warrants.from_authority = issued;
        self
    }
}

/// A sender of signals, with its keys. The keys are kept out of the verifier, so that they can't
/// verify an access token, and so that readiness does not wait for them.
pub struct Transmitter {
    pub config: TransmitterConfig,
    pub keys: Arc<KeyCell>,
}
