//! The pieces of an ending's work. They are stored as JSON between steps, so a later release must
//! be able to read them.

use serde::{Deserialize, Serialize};

use crate::api_types::feed::IssuedWarrant;
use crate::policy::revocation::RevocationId;
use crate::policy::time::{Time, as_micros};
use crate::store::{LeaseFilter, Link};

/// Running a task ends at most one page of tokens, and leaves tasks for the rest. Where there is an
/// `after`, it is the last id of the page before.
#[derive(Serialize, Deserialize)]
pub(super) enum Task {
    Leases(Search),
    /// `spared` is how many gate tokens the search has found so far.
    LeasesExceptGateTokens {
        search: Search,
        spared: usize,
    },
    /// The children of the deleted leases with these handles.
    Children(Vec<String>),
    /// The tokens that were derived from these ended tokens.
    Derived(Vec<RevocationId>),
    /// The same, for an ended token that has more than a page of them.
    DerivedPage {
        source: RevocationId,
        link: Link,
        after: Option<RevocationId>,
    },
    /// The tokens that are filed under a name. If the ending has a [`Matcher`], they must match it.
    Named {
        key: String,
        after: Option<RevocationId>,
    },
    /// The matching leases from an outside token that does not itself match.
    LeasesFrom {
        source: RevocationId,
        after: Option<RevocationId>,
    },
}

/// Finds leases through an index. Each variant is a [`LeaseFilter`] that owns its values.
#[derive(Serialize, Deserialize)]
pub enum Search {
    At(String),
    Below(String),
    Origin(String),
    SubjectAtOrigin {
        subject: String,
        origin: String,
    },
    Sessions {
        subject: String,
        path: String,
        #[serde(with = "as_micros")]
        until: Time,
    },
    DueBy(#[serde(with = "as_micros")] Time),
}

/// Says which of the tokens under a name are to end.
#[derive(Serialize, Deserialize)]
pub enum Matcher {
    /// The tokens that the warrant matches.
    AnyToken(IssuedWarrant),
    /// Only the tokens of outside issuers among those.
    OutsideToken(IssuedWarrant),
}

impl Search {
    pub(super) fn filter(&self) -> LeaseFilter<'_> {
        match self {
            Self::At(path) => LeaseFilter::At(path),
            Self::Below(path) => LeaseFilter::Below(path),
            Self::Origin(origin) => LeaseFilter::Origin(origin),
            Self::SubjectAtOrigin { subject, origin } => {
                LeaseFilter::SubjectAtOrigin { subject, origin }
            }
            Self::Sessions { subject, path, until } => {
                LeaseFilter::Sessions { subject, path, until: *until }
            }
            Self::DueBy(time) => LeaseFilter::DueBy(*time),
        }
    }
}
