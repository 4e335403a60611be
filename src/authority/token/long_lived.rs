//! Finds the tokens and sessions that would outlast `login.token_lifetime`, and can shorten them.
//!
//! They are left from logins before that setting was made. A token that an operator made with an
//! expiry comes from no login, and is as long-lived as it was meant to be.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Token, renew};
use crate::api_types::Timestamp;
use crate::api_types::leases::LongLivedHolder;
use crate::authority::session::Session;
use crate::authority::{Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

/// How many leases one transaction shortens.
pub const SHORTENED_AT_ONCE: usize = 250;

/// The leases that would last beyond a limit.
pub struct LongLived {
    pub holders: Vec<LongLivedHolder>,
    /// The handles of the leases that can be shortened. A token with no expiry is spared.
    pub handles: Vec<String>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Holder {
    subject: String,
    origin: Option<String>,
}

struct Holdings {
    count: usize,
    last_expiry: Option<Time>,
    spared: bool,
}

/// One lease that would outlast the lifetime, with the end that it had when it was found.
struct LongLease {
    subject: String,
    ends: Option<Time>,
}

/// Returns when a login from now would end, if `login.token_lifetime` is set.
pub fn limit(ctx: &TxContext<'_, '_>) -> Option<Time> {
    ctx.rules.login_lifetime.map(|lifetime| ctx.now.plus(lifetime))
}

/// This reads every lease from a login, so it is for a reader.
pub fn find(ctx: &mut TxContext<'_, '_>, limit: Time) -> Result<LongLived> {
    let mut holders = BTreeMap::new();
    let mut handles = Vec::new();
    for filter in [LeaseFilter::NeverExpiring, LeaseFilter::FromLogins] {
        for row in ctx.tx.leases(filter, "", i64::MAX)? {
            let handle = row.handle.clone();
            let origin = row.origin.clone();
            let spared = row.expires_at.is_none();
            let Some(LongLease { subject, ends }) = outlasting(row, limit)? else { continue };
            if !spared {
                handles.push(handle);
            }
            let nothing_yet = Holdings { count: 0, last_expiry: None, spared };
            let holdings = holders.entry(Holder { subject, origin }).or_insert(nothing_yet);
            holdings.count += 1;
            holdings.last_expiry = holdings.last_expiry.max(ends);
        }
    }
    let described = holders.into_iter().map(|(holder, holdings)| LongLivedHolder {
        subject: holder.subject,
        origin: holder.origin,
        tokens: holdings.count,
        last_expiry: holdings.last_expiry.map(Timestamp::from),
        spared: holdings.spared,
    });
    Ok(LongLived { holders: described.collect(), handles })
}

/// Makes the leases with these handles end by `limit`.
pub fn shorten(ctx: &mut TxContext<'_, '_>, handles: &[String], limit: Time) -> Result<()> {
    ctx.tx.writing()?;
    let list = json!(handles).to_string();
    for row in ctx.tx.some_leases(LeaseFilter::Handles(&list), handles.len())? {
        match row.kind {
            LeaseKind::Session => {
                let mut session = Session::read(row)?;
                session.data.deadline = session.data.deadline.min(limit);
                session.row.expires_at = session.row.expires_at.min(Some(limit));
                session.save(ctx)?;
            }
            LeaseKind::Token if row.expires_at > Some(limit) => {
                renew::move_expiry(ctx, &mut Token::read(row)?, limit)?;
            }
            LeaseKind::Token | LeaseKind::Secret => {}
        }
    }
    Ok(())
}

fn outlasting(row: LeaseRow, limit: Time) -> Result<Option<LongLease>> {
    let lease = match row.kind {
        LeaseKind::Session => {
            let session = Session::read(row)?.data;
            LongLease { subject: session.subject, ends: Some(session.deadline) }
        }
        LeaseKind::Token => {
            let token = Token::read(row)?;
            LongLease { subject: token.subject().to_owned(), ends: token.row.expires_at }
        }
        LeaseKind::Secret => return Ok(None),
    };
    Ok(lease.ends.is_none_or(|ends| ends > limit).then_some(lease))
}
