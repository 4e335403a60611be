//! The checks that come after the token is verified.

use super::TokenCheck;
use crate::jwt::LeaseStatus;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::policy::request::Request;
use crate::policy::revocation::{self, RevocationSource, RevokedTokens};
use crate::policy::route::Route;
use crate::policy::time::Time;
use crate::policy::warrant::{Facts, Matches};
use crate::state::{FeedState, Snapshot, State};

/// The revocations and warrants that a token is held against.
#[derive(Clone, Copy)]
pub struct Lists<'a> {
    pub snapshot: &'a Snapshot,
    pub feed: &'a FeedState,
    pub intercepted: &'a RevokedTokens,
}

/// What a [`TokenCheck`] reads.
#[derive(Clone, Copy)]
pub struct TokenChecker<'a> {
    pub lists: Lists<'a>,
    /// `None` if the request has no verified token. Only a public route then lets it pass.
    pub identity: Option<&'a Identity>,
    /// The lease of an opaque token, as the feed keeps it current.
    pub lease: Option<&'a LeaseStatus>,
    pub request: Request<'a>,
    pub route: Option<&'a Route>,
    pub needs_token: bool,
    pub now: Time,
}

impl<'a> Lists<'a> {
    /// `snapshot` is passed in, so that the checks read the snapshot that the route was chosen from.
    pub fn of(state: &'a State, snapshot: &'a Snapshot) -> Self {
        Self { snapshot, feed: &state.feed, intercepted: state.journal.list() }
    }
}

impl<'a> TokenChecker<'a> {
    /// `on_warrants` sees the warrants that match, before the strongest of them is applied. It may
    /// count them, add to them, or remove those that spare this token.
    #[inline]
    pub fn run(
        &self,
        check: TokenCheck,
        on_warrants: impl FnOnce(&Facts<'a>, &mut Matches<'a>),
    ) -> Result<(), Denial> {
        let client = self.request.client;
        match (check, self.identity) {
            (TokenCheck::Retention, Some(identity)) => self.check_retention(identity),
            (TokenCheck::Revocation, Some(identity)) => self.check_revocation(identity),
            (TokenCheck::Warrants, Some(identity)) => self.check_warrants(identity, on_warrants),
            (TokenCheck::Binding, Some(identity)) => identity.check_binding(client),
            (
                TokenCheck::Retention
                | TokenCheck::Revocation
                | TokenCheck::Warrants
                | TokenCheck::Binding,
                None,
            ) => Ok(()),
            (TokenCheck::RouteAddress, _) => match self.route {
                Some(route) => route.check_address(client),
                None => Ok(()),
            },
            (TokenCheck::Access, _) => self.check_access(),
        }
    }

    /// Revocations are pruned some time after their token expires. A token that seems valid past
    /// that point, after the clock stepped back or under a login's longer leeway, must not pass.
    fn check_retention(&self, identity: &Identity) -> Result<(), Denial> {
        let Lists { snapshot, feed, intercepted } = self.lists;
        let expires = identity.expires_at;
        let pruned_from_files =
            !snapshot.revocations.is_empty() && expires.plus(snapshot.leeway) <= self.now;
        if pruned_from_files
            || intercepted.may_have_pruned(expires)
            || feed.revoked.may_have_pruned(expires)
        {
            return Err(Denial::TokenExpired("the token has expired"));
        }
        Ok(())
    }

    fn check_revocation(&self, identity: &Identity) -> Result<(), Denial> {
        let Lists { snapshot, feed, intercepted } = self.lists;
        if let Some(lease) = self.lease {
            lease.check_not_ended()?;
        }
        if feed.revoked.contains(identity) {
            return Err(Denial::Revoked(RevocationSource::AtAuthority));
        }
        let horizon = self.now.minus(snapshot.leeway);
        match revocation::find(&snapshot.revocations, intercepted, identity, horizon) {
            Some(source) => Err(Denial::Revoked(source)),
            None => Ok(()),
        }
    }

    fn check_warrants(
        &self,
        identity: &'a Identity,
        on_warrants: impl FnOnce(&Facts<'a>, &mut Matches<'a>),
    ) -> Result<(), Denial> {
        let facts = Facts { identity, request: self.request, now: self.now };
        let mut matches = self.lists.snapshot.warrants.matching(&facts);
        on_warrants(&facts, &mut matches);
        match matches.enforced() {
            Some(warrant) => Err(Denial::Warranted(warrant.clone())),
            None => Ok(()),
        }
    }

    fn check_access(&self) -> Result<(), Denial> {
        let route = self.route.ok_or(Denial::NoRoute)?;
        match self.identity {
            Some(identity) => route.check_identity(identity),
            None if self.needs_token => Err(Denial::TokenMissing),
            None => Ok(()),
        }
    }
}
