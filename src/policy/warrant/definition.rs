//! A warrant, and the actions that it can take.

use std::fmt;
use std::sync::Arc;

use super::Predicate;
use crate::policy::hash_of;
use crate::policy::listed_enum::listed_enum;
use crate::policy::time::Time;

/// A rule that takes an action on the requests that its predicate matches.
#[derive(Clone, Debug)]
pub struct Warrant {
    pub id: Box<str>,
    pub reason: Option<Box<str>>,
    pub action: Action,
    pub expires: Option<Time>,
    pub predicate: Predicate,
    /// Where the warrant came from, such as the name of its file.
    pub source: Arc<str>,
    /// The line in that file, or 0 if the warrant was issued at the authority.
    pub line: u32,
    /// The lease handle of the token that issued the warrant. That token must stay able to lift it.
    pub issued_by: Option<Box<str>>,
    /// Whether that token had rights over all warrants, and not only over a tenant's.
    pub by_operator: bool,
}

listed_enum! {
    /// What a warrant does when it matches. The variants are ordered from weakest to strongest.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub enum Action {
        Log = "log",
        Deny = "deny",
        Revoke = "revoke",
    }
}

impl Warrant {
    pub fn in_force(&self, now: Time) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }

    /// Whether a token that matches is revoked for good.
    pub fn revokes(&self) -> bool {
        match self.action {
            Action::Revoke => true,
            Action::Log | Action::Deny => false,
        }
    }

    /// Whether a request that matches is refused.
    pub(super) fn refuses(&self) -> bool {
        match self.action {
            Action::Deny | Action::Revoke => true,
            Action::Log => false,
        }
    }

    /// A hash that stays the same when the warrant is read again unchanged, so that the warrant's
    /// counts survive a reload.
    pub(super) fn fingerprint(&self) -> u64 {
        hash_of((&self.id, self.action, &self.predicate))
    }
}

impl fmt::Display for Warrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "warrant `{}` ({}, {}", self.id, self.action.name(), self.source)?;
        if self.line > 0 {
            write!(f, ":{}", self.line)?;
        }
        f.write_str(")")?;
        if let Some(reason) = &self.reason {
            write!(f, ": {reason}")?;
        }
        Ok(())
    }
}
