//! A warrant, and the actions that it can take.

use std::fmt;
use std::sync::Arc;

use super::predicate::Predicate;
use crate::policy::hash_of;
use crate::policy::time::Time;

#[derive(Clone, Debug)]
pub struct Warrant {
    pub id: Box<str>,
    pub reason: Option<Box<str>>,
    pub action: Action,
    pub expires: Option<Time>,
    pub predicate: Predicate,
    /// The file that it was read from, and the line. 0 if it was issued at the authority.
    pub source: Arc<str>,
    pub line: u32,
    /// The lease handle of the token that issued it, which must stay able to lift it.
    pub issued_by: Option<Box<str>>,
}

/// From weakest to strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Log,
    Deny,
    Revoke,
}

impl Warrant {
    pub fn in_force(&self, now: Time) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }

    pub fn revokes(&self) -> bool {
        self.action == Action::Revoke
    }

    /// The same for a warrant that is read again unchanged, so that its counts survive a reload.
    pub(super) fn fingerprint(&self) -> u64 {
        hash_of((&self.id, self.action, &self.predicate))
    }
}

impl Action {
    pub const ALL: [Self; 3] = [Self::Log, Self::Deny, Self::Revoke];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Deny => "deny",
            Self::Revoke => "revoke",
        }
    }
}

impl fmt::Display for Warrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, source, line, .. } = self;
        let line = if *line > 0 { format!(":{line}") } else { String::new() };
        write!(f, "warrant `{id}` ({}, {source}{line})", self.action.name())?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))
    }
}
