//! The most that each operation may give: the rights of its source, and the grants in `world.rs`.

use super::operation::{Attempt, Counterparts, Operation};
use super::token::{Form, Rights, Session, set};
use super::world::{
    ACCESS_TTL, BILLING_TTL, CAMPUS, LEASED_TTL, LOGIN_TTL, MAX_TOKEN_TTL, REFRESH_TTL,
};
use crate::support::AUTHORITY;

/// Returns the limit for the token of this `form` that the attempt yields at the time `now`.
pub fn limit(attempt: &Attempt<'_>, form: Form, others: &Counterparts, now: i64) -> Rights {
    let source = attempt.source;
    let held = source.rights.clone();
    let session = || source.session.as_ref().unwrap();
    let campus = Some(vec![CAMPUS.parse().unwrap()]);
    let worker = set(&["default", "worker"]);
    let child = Rights { expires: now + MAX_TOKEN_TTL, ..held.clone() };
    let login = Rights { scopes: worker.clone(), expires: now + LOGIN_TTL, ..Rights::default() };
    // A leased JWT's `exp` is rounded up to a whole second.
    let lease_ends = match source.form {
        Form::Batch => held.expires.min(now + LEASED_TTL) + 1,
        _ => now + LEASED_TTL + 1,
    };
    let leased = Rights {
        scopes: set(&["job"]),
        audiences: set(&["orders"]),
        networks: held.networks.clone(),
        expires: lease_ends,
    };

    match attempt.operation {
        Operation::Exchange => of_pair(held, form, now),
        Operation::RefreshInBody
        | Operation::RefreshByCookie
        | Operation::RefreshAtTokens
        | Operation::RefreshGrant => of_pair(session().rights.clone(), form, now),
        Operation::AreaByToken | Operation::AreaByCookie => {
            in_area(session(), attempt.next_area(), now)
        }
        // The courier is a service, so its token has a fresh expiry.
        Operation::DelegateAsSubject => Rights { expires: now + BILLING_TTL, ..held },
        Operation::DelegateAsActor => {
            let mut limit = others.customer.rights.clone();
            if matches!(source.form, Form::Service | Form::Batch | Form::Leased) {
                limit.audiences.insert("payroll".into());
                limit.expires = now + ACCESS_TTL;
            }
            limit
        }
        Operation::OutsideJwtLogin | Operation::OwnJwtLogin => {
            let mut limit = Rights { networks: held.networks, ..login };
            if attempt.is_at_front_desk() {
                limit.scopes.insert("login-service".into());
            }
            limit
        }
        Operation::LeaseJwt => leased,
        Operation::LeaseJwtAsRobot => Rights { networks: campus, ..leased },
        Operation::Child | Operation::Batch => child,
        // As in Vault, the right to create an orphan is also the right to drop the networks, and a
        // token role's networks replace the parent's.
        Operation::Orphan | Operation::OrphanBatch => Rights { networks: None, ..child },
        Operation::RoleChild => Rights { scopes: worker, networks: campus, ..child },
        Operation::RoleOrphan => Rights { scopes: worker, networks: None, ..child },
        Operation::OpenSession => {
            let asked =
                Rights { scopes: set(&["read"]), audiences: set(&["orders"]), ..Rights::default() };
            of_pair(asked, form, now)
        }
        Operation::SecretId | Operation::CustomSecretId => Rights::default(),
        Operation::AppRoleLogin => login,
    }
}

/// Returns the limit for one of the two tokens of a login or a refresh.
fn of_pair(session: Rights, form: Form, now: i64) -> Rights {
    if form == Form::Refresh {
        let audiences = [format!("{AUTHORITY}/oauth/token")].into();
        return Rights { audiences, expires: now + REFRESH_TTL, ..session };
    }
    Rights { expires: now + ACCESS_TTL, ..session }
}

/// Without a refresh, a chain of area changes ends at most one area's TTL after its first token.
fn in_area(session: &Session, area: &str, now: i64) -> Rights {
    let mut limit = session.rights.clone();
    let mut ttl = ACCESS_TTL;
    if area == "billing" {
        limit.scopes = set(&["billing"]);
        ttl = BILLING_TTL;
    }
    limit.expires = (now + ttl).min(session.entry_expires + BILLING_TTL);
    limit
}
