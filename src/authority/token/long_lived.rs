//! Finds what logins left behind before `login.token_lifetime` was set, and applies it.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::{Token, renew};
use crate::authority::session::Session;
use crate::authority::{Error, Result, TxContext};
use crate::policy::time::Time;
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

#[derive(Default, Serialize)]
pub struct LongLived {
    pub subject: String,
    /// Where they logged in; none for a root token.
    pub origin: Option<String>,
    pub tokens: usize,
    /// `None` if one never expires.
    pub last_expiry: Option<Time>,
    /// Root tokens are listed, and never changed.
    pub spared: bool,
}

/// Who holds tokens or sessions that could outlast the policy, counted from now. A token that
/// an operator made comes from no login, and is as long-lived as it was meant to be.
pub fn find_long_lived(ctx: &mut TxContext<'_, '_>, fix: bool) -> Result<Vec<LongLived>> {
    let limit = ctx.rules.login_lifetime.map(|lifetime| ctx.now.plus(lifetime));
    if fix && limit.is_none() {
        return Err(Error::invalid(
            "there is no policy to apply: set `authority.login.token_lifetime`",
        ));
    }
    let mut holders = BTreeMap::<_, LongLived>::new();
    for which in [LeaseFilter::NeverExpiring, LeaseFilter::FromLogins] {
        for row in ctx
            .tx
            .leases(which, "", i64::MAX)?
            .into_iter()
            .filter(|row| row.kind != LeaseKind::Secret)
        {
            let (origin, spared) = (row.origin.clone(), row.expires_at.is_none());
            let Some((subject, ends)) =
                outlasts(ctx, row, limit.unwrap_or(Time::MAX), fix && !spared)?
            else {
                continue;
            };
            let first = LongLived {
                subject: subject.clone(),
                origin: origin.clone(),
                spared,
                ..LongLived::default()
            };
            let holder = holders.entry((subject, origin)).or_insert(first);
            (holder.tokens, holder.last_expiry) = (holder.tokens + 1, holder.last_expiry.max(ends));
        }
    }
    if fix {
        let count: usize =
            holders.values().filter(|holder| !holder.spared).map(|holder| holder.tokens).sum();
        ctx.event("lifetimes_applied", json!({"count": count}))?;
    }
    Ok(holders.into_values().collect())
}

/// Its subject and its end, if that is past `limit`.
fn outlasts(
    ctx: &mut TxContext<'_, '_>,
    row: LeaseRow,
    limit: Time,
    fix: bool,
) -> Result<Option<(String, Option<Time>)>> {
    if row.kind == LeaseKind::Session {
        let mut session = Session::read(row)?;
        let found = Some(session.data.deadline).filter(|&ends| ends > limit);
        if found.is_some() && fix {
            (session.data.deadline, session.row.expires_at) =
                (limit, session.row.expires_at.min(Some(limit)));
            session.save(ctx)?;
        }
        return Ok(found.map(|ends| (session.data.subject, Some(ends))));
    }
    let mut token = Token::read(row)?;
    let found = Some(token.row.expires_at).filter(|ends| ends.is_none_or(|ends| ends > limit));
    if found.is_some() && fix {
        renew::move_expiry(ctx, &mut token, limit)?;
    }
    Ok(found.map(|ends| (token.subject().to_owned(), ends)))
}
