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
use crate::authority::{Error, Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    List,
    /// Also cuts each lease to the lifetime, counted from now. A token with no expiry is spared.
    Shorten,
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

pub fn find_holders(ctx: &mut TxContext<'_, '_>, mode: Mode) -> Result<Vec<LongLivedHolder>> {
    let limit = match (ctx.rules.login_lifetime, mode) {
        (Some(lifetime), _) => ctx.now.plus(lifetime),
        (None, Mode::List) => Time::MAX,
        (None, Mode::Shorten) => {
            return Err(Error::invalid(
                "there is no policy to apply: set `authority.login.token_lifetime`",
            ));
        }
    };
    let mut holders = BTreeMap::new();
    for filter in [LeaseFilter::NeverExpiring, LeaseFilter::FromLogins] {
        for row in ctx.tx.leases(filter, "", i64::MAX)? {
            let origin = row.origin.clone();
            let spared = row.expires_at.is_none();
            let mode = if spared { Mode::List } else { mode };
            let found = match row.kind {
                LeaseKind::Session => check_session(ctx, row, limit, mode)?,
                LeaseKind::Token => check_token(ctx, row, limit, mode)?,
                LeaseKind::Secret => None,
            };
            let Some(LongLease { subject, ends }) = found else { continue };
            let nothing_yet = Holdings { count: 0, last_expiry: None, spared };
            let holdings = holders.entry(Holder { subject, origin }).or_insert(nothing_yet);
            holdings.count += 1;
            holdings.last_expiry = holdings.last_expiry.max(ends);
        }
    }
    if mode == Mode::Shorten {
        let shortened = holders.values().filter(|holdings| !holdings.spared);
        let count: usize = shortened.map(|holdings| holdings.count).sum();
        ctx.event("lifetimes_applied", json!({"count": count}))?;
    }
    let described = holders.into_iter().map(|(holder, holdings)| LongLivedHolder {
        subject: holder.subject,
        origin: holder.origin,
        tokens: holdings.count,
        last_expiry: holdings.last_expiry.map(Timestamp::from),
        spared: holdings.spared,
    });
    Ok(described.collect())
}

fn check_session(
    ctx: &mut TxContext<'_, '_>,
    row: LeaseRow,
    limit: Time,
    mode: Mode,
) -> Result<Option<LongLease>> {
    let mut session = Session::read(row)?;
    let ends = session.data.deadline;
    if ends <= limit {
        return Ok(None);
    }
    if mode == Mode::Shorten {
        session.data.deadline = limit;
        session.row.expires_at = session.row.expires_at.min(Some(limit));
        session.save(ctx)?;
    }
    Ok(Some(LongLease { subject: session.data.subject, ends: Some(ends) }))
}

fn check_token(
    ctx: &mut TxContext<'_, '_>,
    row: LeaseRow,
    limit: Time,
    mode: Mode,
) -> Result<Option<LongLease>> {
    let mut token = Token::read(row)?;
    let ends = token.row.expires_at;
    if ends.is_some_and(|ends| ends <= limit) {
        return Ok(None);
    }
    if mode == Mode::Shorten {
        renew::move_expiry(ctx, &mut token, limit)?;
    }
    Ok(Some(LongLease { subject: token.subject().to_owned(), ends }))
}
