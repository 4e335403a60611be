//! How many live sessions and service tokens a warrant would catch.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::authority::session::{Session, claims};
use crate::authority::token::{Token, check};
use crate::authority::{Authority, Error, Result, TxContext};
use crate::policy::request::Request;
use crate::policy::warrant::{Facts, Predicate, TokenField};
use crate::store::{LeaseFilter, LeaseKind};

/// Each page is a transaction of its own, so that a large store holds up no other reader.
const PAGE: i64 = 2000;
const MAX_TENANTS: usize = 100;

#[derive(Clone, Default, Serialize)]
pub struct Catch {
    sessions: Count,
    tokens: Count,
    /// Where the caught sessions are.
    tenants: BTreeSet<String>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Count {
    /// Whatever they ask for.
    caught: u64,
    /// On some requests only.
    possible: u64,
}

/// Adds one page of leases to `catch`. Returns where the next begins, if there is one.
pub fn count_matches(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    predicate: &Predicate,
    after: &str,
    catch: &mut Catch,
) -> Result<Option<String>> {
    let origin = ctx.origin.ok_or_else(|| Error::broken("a preview needs a request"))?;
    // It only fills a place: nothing that asks about a request is evaluated.
    let path = origin.readings.path(&origin.path);
    let request = Request { method: &origin.method, path, client: origin.client };
    let which =
        sole_subject(predicate).map_or(LeaseFilter::Mentioning("", None), LeaseFilter::HeldBy);
    let rows = ctx.tx.leases(which, after, PAGE)?;
    let next = rows.get(PAGE as usize - 1).map(|last| last.handle.clone());
    for row in rows {
        let (token, count, tenant) = match row.kind {
            LeaseKind::Session => {
                let session = Session::read(row)?;
                let token =
                    check::identity_from_claims(&claims::present_claims(ctx, authority, &session))?;
                (token, &mut catch.sessions, Some(session.data.tenant))
            }
            LeaseKind::Token => match Token::read(row)? {
                token if token.is_system_token() => continue,
                token => (check::identity_of(ctx, authority, &token)?, &mut catch.tokens, None),
            },
            LeaseKind::Secret => continue,
        };
        match predicate.by_token(&Facts { identity: &token, request, now: ctx.now }) {
            Some(true) => {
                count.caught += 1;
                let room = catch.tenants.len() < MAX_TENANTS;
                catch.tenants.extend(tenant.filter(|_| room));
            }
            None => count.possible += 1,
            Some(false) => {}
        }
    }
    Ok(next)
}

/// The one subject that every match must have, which spares reading everyone else's leases.
fn sole_subject(predicate: &Predicate) -> Option<&str> {
    match predicate {
        Predicate::Field(TokenField::Subject, names) if names.iter().count() == 1 => {
            names.iter().next()
        }
        Predicate::All(parts) => parts.iter().find_map(sole_subject),
        _ => None,
    }
}
