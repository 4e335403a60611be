//! Counts the live sessions and service tokens that a warrant would catch.

use crate::api_types::warrants::{MatchCount, PreviewMatches};
use crate::authority::session::{Session, claims};
use crate::authority::token::{Token, check};
use crate::authority::{Authority, Result, TxContext};
use crate::policy::warrant::{Predicate, TokenField};
use crate::store::{LeaseFilter, LeaseKind};

/// Each page is read in a transaction of its own, so that a large store holds up no other reader.
const PAGE_SIZE: usize = 2000;
const MAX_TENANTS: usize = 100;

/// Adds the page of leases that follows the handle `after` to `matches`. Returns the `after` of the
/// next page, if there may be one.
pub fn count_page(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    predicate: &Predicate,
    after: &str,
    matches: &mut PreviewMatches,
) -> Result<Option<String>> {
    let filter = match sole_subject(predicate) {
        Some(subject) => LeaseFilter::HeldBy(subject),
        None => LeaseFilter::Mentioning("", None),
    };
    let rows = ctx.tx.leases(filter, after, PAGE_SIZE as i64)?;
    let next = rows.get(PAGE_SIZE - 1).map(|last| last.handle.clone());
    for row in rows {
        match row.kind {
            LeaseKind::Session => {
                let session = Session::read(row)?;
                let claims = claims::current_claims(ctx, authority, &session);
                let verdict = predicate.evaluate_on_token(&check::identity_from_claims(&claims)?);
                count(&mut matches.sessions, verdict);
                if verdict == Some(true) && matches.tenants.len() < MAX_TENANTS {
                    matches.tenants.insert(session.data.tenant);
                }
            }
            LeaseKind::Token => {
                let token = Token::read(row)?;
                if !token.is_system_token() {
                    let verdict =
                        predicate.evaluate_on_token(&check::identity_of(ctx, authority, &token)?);
                    count(&mut matches.tokens, verdict);
                }
            }
            LeaseKind::Secret => {}
        }
    }
    Ok(next)
}

/// A verdict of `None` means that the match depends on the request.
fn count(counts: &mut MatchCount, verdict: Option<bool>) {
    match verdict {
        Some(true) => counts.caught += 1,
        None => counts.possible += 1,
        Some(false) => {}
    }
}

/// The one subject that every match must have, if there is one. Then no other leases are read.
fn sole_subject(predicate: &Predicate) -> Option<&str> {
    match predicate {
        Predicate::Field(TokenField::Subject, names) if names.iter().count() == 1 => {
            names.iter().next()
        }
        Predicate::All(parts) => parts.iter().find_map(sole_subject),
        // Without a subject every lease is read, which is right for any predicate.
        _ => None,
    }
}
