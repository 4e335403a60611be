//! Serves Bailiff's own routes about leases: the search, and the list of long-lived tokens.

use serde_json::json;

use crate::api_types::Timestamp;
use crate::api_types::leases::{
    LeaseDetails, LeaseKind, LeasePage, LeaseSearchQuery, LeaseSummary, LongLivedReport,
};
use crate::authority::api::access::AfterCommit;
use crate::authority::api::{Call, Input, Output};
use crate::authority::error::require;
use crate::authority::session::Session;
use crate::authority::token::long_lived::{self, LongLived, SHORTENED_AT_ONCE};
use crate::authority::token::{self, Caller, caller};
use crate::authority::{Error, Result, TxContext};
use crate::policy::time::Time;
use crate::store::{self, LeaseFilter, LeaseRow};

const DEFAULT_PAGE_SIZE: u64 = 50;
const MAX_PAGE_SIZE: u64 = 500;

pub fn search(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let query = read_query(&call.input)?;
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE);
    require((1..=MAX_PAGE_SIZE).contains(&limit), "`limit` is from 1 to 500")?;
    let text = search_text(ctx, query.text.as_deref().unwrap_or_default())?;
    let filter = filter(&query, &text)?;

    // One row more than the page shows whether there is another page.
    let after = query.after.as_deref().unwrap_or_default();
    let mut rows = ctx.tx.leases(filter, after, limit as i64 + 1)?;
    let has_more = rows.len() as u64 > limit;
    rows.truncate(limit as usize);
    let next = if has_more { rows.last().map(|last| last.handle.clone()) } else { None };
    // Counting reads every match, so only the first page pays for it.
    let total = match query.after {
        None if has_more => Some(ctx.tx.count_leases(filter)?),
        None => Some(rows.len() as i64),
        Some(_) => None,
    };
    let leases = rows.into_iter().map(|row| summarize(ctx, row)).collect::<Result<_>>()?;
    Ok(Output::json(LeasePage { leases, next, total }))
}

pub fn list_long_lived(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    _: &Call,
) -> Result<Output> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let limit = long_lived::limit(ctx).unwrap_or(Time::MAX);
    Ok(Output::data(LongLivedReport {
        holders: long_lived::find(ctx, limit)?.holders,
        fixed: false,
        token_lifetime: token_lifetime(ctx),
    }))
}

/// A reader finds the leases, and the writer shortens a few of them at a time.
pub fn shorten_long_lived(
    ctx: &mut TxContext<'_, '_>,
    caller: &mut Caller,
    _: &Call,
) -> Result<AfterCommit> {
    caller::refuse_untrusted_login(ctx, caller)?;
    let limit = long_lived::limit(ctx).ok_or_else(|| {
        Error::invalid("there is no policy to apply: set `authority.login.token_lifetime`")
    })?;
    let token_lifetime = token_lifetime(ctx);
    Ok(AfterCommit::new(move |authorized| async move {
        let found = authorized.read(move |ctx, _| long_lived::find(ctx, limit));
        let LongLived { holders, handles } = found.await?;
        let details = json!({"count": handles.len()});
        authorized.read(move |ctx, _| ctx.event("lifetimes_applied", details.clone())).await?;
        for page in handles.chunks(SHORTENED_AT_ONCE) {
            let page = page.to_vec();
            authorized.read(move |ctx, _| long_lived::shorten(ctx, &page, limit)).await?;
        }
        Ok(Output::data(LongLivedReport { holders, fixed: true, token_lifetime }))
    }))
}

fn token_lifetime(ctx: &TxContext<'_, '_>) -> Option<u64> {
    ctx.rules.login_lifetime.map(|lifetime| lifetime.as_secs())
}

fn read_query(input: &Input) -> Result<LeaseSearchQuery> {
    let kind = match input.text("kind")?.as_deref() {
        None => None,
        Some("session") => Some(LeaseKind::Session),
        Some("token") => Some(LeaseKind::Token),
        Some("secret") => Some(LeaseKind::Secret),
        Some(_) => return Err(Error::invalid("`kind` is `session`, `token` or `secret`")),
    };
    let query = LeaseSearchQuery {
        kind,
        text: input.text("text")?,
        parent: input.text("parent")?,
        roots: input.or_default("roots")?,
        after: input.text("after")?,
        limit: input.get("limit")?,
    };
    input.refuse_unread()?;
    Ok(query)
}

/// Accessors are stored encrypted. So if the text is an accessor, this returns its token's handle.
fn search_text(ctx: &mut TxContext<'_, '_>, text: &str) -> Result<String> {
    Ok(match token::find_by_accessor(ctx, text)? {
        Some(token) => token.row.handle.to_ascii_lowercase(),
        None => text.to_ascii_lowercase(),
    })
}

fn filter<'a>(query: &'a LeaseSearchQuery, text: &'a str) -> Result<LeaseFilter<'a>> {
    let kind = query.kind.map(|kind| match kind {
        LeaseKind::Session => store::LeaseKind::Session,
        LeaseKind::Token => store::LeaseKind::Token,
        LeaseKind::Secret => store::LeaseKind::Secret,
    });
    let has_other_filter = kind.is_some() || !text.is_empty();
    match &query.parent {
        None if !query.roots => Ok(LeaseFilter::Mentioning(text, kind)),
        None if !has_other_filter => Ok(LeaseFilter::Orphans),
        Some(id) if !query.roots && !has_other_filter => {
            let handle = id.rsplit('/').next().unwrap_or(id);
            Ok(LeaseFilter::ChildrenOf(handle))
        }
        None | Some(_) => {
            Err(Error::invalid("`parent` and `roots` each go without another filter"))
        }
    }
}

/// Members are copied one by one, so that no secret in a lease's data can reach the reply.
fn summarize(ctx: &mut TxContext<'_, '_>, row: LeaseRow) -> Result<LeaseSummary> {
    let mut summary = LeaseSummary {
        id: row.id(),
        subject: row.subject.clone(),
        issued_at: row.issued_at.into(),
        expires_at: row.expires_at.map(Timestamp::from),
        renewable: false,
        details: LeaseDetails::Secret,
    };
    match row.kind {
        store::LeaseKind::Token => {
            let children = ctx.tx.count_leases(LeaseFilter::ChildrenOf(&row.handle))?;
            let token = token::from_row(ctx, row)?;
            summary.subject = Some(token.subject().into());
            summary.renewable = token.data.renewable;
            summary.details = LeaseDetails::Token {
                tenant: token.data.tenant,
                accessor: token.data.accessor,
                policies: token.data.policies,
                children,
            };
        }
        store::LeaseKind::Session => {
            let session = Session::read(row)?.data;
            summary.details = LeaseDetails::Session {
                tenant: session.tenant,
                profile: session.profile,
                area: session.area,
                refreshed_at: session.refreshed_at.into(),
            };
        }
        store::LeaseKind::Secret => summary.renewable = true,
    }
    Ok(summary)
}
