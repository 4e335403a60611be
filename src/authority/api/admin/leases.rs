//! `sys/leases/search`: sessions, tokens and secrets, a page at a time.

use serde_json::{Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::error::require;
use crate::authority::session::Session;
use crate::authority::token::{self, Caller, caller};
use crate::authority::{Error, Result, TxContext};
use crate::store::{LeaseFilter, LeaseKind, LeaseRow};

const USUAL_PAGE: u64 = 50;
const MAX_PAGE: u64 = 500;

pub fn leases(ctx: &mut TxContext<'_, '_>, caller: &mut Caller, call: &Call) -> Result<Output> {
    caller::require_trust(ctx, caller)?;
    let input = &call.input;
    let known = |name: String| {
        let kind = LeaseKind::ALL.into_iter().find(|kind| kind.name() == name);
        kind.ok_or_else(|| Error::invalid("`kind` is `session`, `token` or `secret`"))
    };
    let kind = input.text("kind")?.map(known).transpose()?;
    let text = input.text("text")?.unwrap_or_default();
    // Accessors are encrypted, so one is looked up first, and its token is searched for by handle.
    let by_accessor = token::find_by_accessor(ctx, &text)?.map(|token| token.row.handle);
    let text = by_accessor.unwrap_or(text).to_ascii_lowercase();
    let (parent, roots) = (input.text("parent")?, input.or_default("roots")?);
    let (after, limit) = (input.text("after")?, input.get("limit")?.unwrap_or(USUAL_PAGE));
    input.refuse_unread()?;
    require((1..=MAX_PAGE).contains(&limit), "`limit` is from 1 to 500")?;
    let which = match (&parent, roots, kind.is_some() || !text.is_empty()) {
        (None, false, _) => LeaseFilter::Mentioning(&text, kind),
        (None, true, false) => LeaseFilter::Orphans,
        (Some(id), false, false) => LeaseFilter::ChildrenOf(id.rsplit('/').next().unwrap_or(id)),
        _ => return Err(Error::invalid("`parent` and `roots` each go without another filter")),
    };
    let mut rows = ctx.tx.leases(which, after.as_deref().unwrap_or_default(), limit as i64 + 1)?;
    let more = rows.len() as u64 > limit;
    rows.truncate(limit as usize);
    let next = rows.last().filter(|_| more).map(|last| last.handle.clone());
    // Counting reads every match, so only the first page pays for it.
    let total = match after {
        None if more => Some(ctx.tx.count_leases(which)?),
        None => Some(rows.len() as i64),
        Some(_) => None,
    };
    let leases = rows.into_iter().map(|row| describe(ctx, row)).collect::<Result<Value>>()?;
    Ok(Output::json(json!({"leases": leases, "next": next, "total": total})))
}

/// Members are picked one by one, so that nothing secret in a lease's data can slip out.
fn describe(ctx: &mut TxContext<'_, '_>, row: LeaseRow) -> Result<Value> {
    let mut described = json!({
        "id": row.id(),
        "kind": row.kind.name(),
        "subject": row.subject,
        "issued_at": row.issued_at,
        "expires_at": row.expires_at,
        "renewable": row.kind == LeaseKind::Secret,
    });
    let own = match row.kind {
        LeaseKind::Token => {
            let children = ctx.tx.count_leases(LeaseFilter::ChildrenOf(&row.handle))?;
            let token = token::from_row(ctx, row)?;
            json!({
                "subject": token.subject(),
                "tenant": token.data.tenant,
                "accessor": token.data.accessor,
                "policies": token.data.policies,
                "renewable": token.data.renewable,
                "children": children,
            })
        }
        LeaseKind::Session => {
            let data = Session::read(row)?.data;
            json!({
                "tenant": data.tenant,
                "profile": data.profile,
                "area": data.area,
                "refreshed_at": data.refreshed_at,
            })
        }
        LeaseKind::Secret => Value::Null,
    };
    for (name, value) in own.as_object().into_iter().flatten() {
        described[name] = value.clone();
    }
    Ok(described)
}
