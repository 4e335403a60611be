//! Keeps the model complete. Every line of the route table must be listed here, either with the
//! operations that play it, or as a route that makes no token from another token.

use std::collections::BTreeSet;

use super::operation::Operation::{self, *};
use super::operation::TOKEN_EXCHANGE;
use crate::support::{Authority, json};

const ROUTE_TABLE: &str =
    include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/authority/api/routes.rs"));

const MAKE_TOKENS: &[(&str, &[Operation])] = &[
    ("Write tokens", &[RefreshAtTokens]),
    ("Write tokens", &[OpenSession]),
    ("Write authn/refresh", &[RefreshInBody, RefreshByCookie]),
    ("Write authn/area", &[AreaByCookie]),
    (
        "Write oauth/token",
        &[Exchange, AreaByToken, DelegateAsSubject, DelegateAsActor, RefreshGrant],
    ),
    ("Write v1/auth/token/create", &[Child, Batch]),
    ("Write v1/auth/token/create-orphan", &[Orphan, OrphanBatch]),
    ("Write v1/auth/token/create/:role", &[RoleChild, RoleOrphan]),
    ("Write v1/auth/approle/login", &[AppRoleLogin]),
    ("Write v1/auth/approle/role/:role/secret-id", &[SecretId]),
    ("Write v1/auth/approle/role/:role/custom-secret-id", &[CustomSecretId]),
    ("Write v1/auth/jwt/login", &[OutsideJwtLogin, OwnJwtLogin]),
    ("Read v1/jwt/creds/:role", &[LeaseJwt, LeaseJwtAsRobot]),
    ("Write v1/jwt/creds/:role", &[LeaseJwt, LeaseJwtAsRobot]),
];

/// These routes make a token from a password or from key shares, which no token yields.
const TAKE_NO_TOKEN: &[&str] = &[
    "Write v1/auth/userpass/login/:user",
    "Write v1/sys/generate-root/update",
    "Write v1/sys/generate-recovery-token/update",
];

/// Each line has the verbs of one path. A verb is repeated if two lines of the route table have it.
///
/// Some of these routes configure a role, a user or a policy. Their caller is an operator, and what
/// an operator configures is a grant.
const MAKE_NO_TOKEN: &str = "
    Write authn/logout
    Write authn/logout-all
    Read authn/session.js
    Write oauth/revoke
    Write oauth/introspect
    Write oauth/backchannel-logout
    Write ssf/events
    Read .well-known/jwks.json
    Read .well-known/oauth-authorization-server/*path
    Read ui/*file
    Read openapi.yaml
    Read List v1/warrants
    Read Write Delete v1/warrants/:id
    Read List v1/tenants/:tenant/warrants
    Read Write Delete v1/tenants/:tenant/warrants/:id
    Write v1/tenants/:tenant/logout
    Write Write v1/revocations
    Write v1/warrant-preview
    Write v1/tenants/:tenant/warrant-preview
    Read v1/warrant-hits
    Read v1/tenants/:tenant/warrant-hits
    Read v1/traffic
    Write v1/explain
    Read v1/areas
    Read v1/keys
    Write v1/keys/rotate
    Read v1/events
    Read v1/gates
    Read v1/feed
    Write v1/feed/resolve
    Write v1/feed/report
    Write v1/auth/token/lookup
    Write v1/auth/token/lookup-accessor
    Read v1/auth/token/lookup-self
    Write v1/auth/token/renew
    Write v1/auth/token/renew-accessor
    Write v1/auth/token/renew-self
    Write v1/auth/token/revoke
    Write v1/auth/token/revoke-accessor
    Write v1/auth/token/revoke-orphan
    Write v1/auth/token/revoke-self
    List v1/auth/token/accessors
    List v1/auth/token/roles
    Read Write Delete v1/auth/token/roles/:role
    List v1/auth/approle/role
    Read Write Delete v1/auth/approle/role/:role
    Read Write v1/auth/approle/role/:role/role-id
    List v1/auth/approle/role/:role/secret-id
    Write v1/auth/approle/role/:role/secret-id/lookup
    Write v1/auth/approle/role/:role/secret-id/destroy
    Write v1/auth/approle/role/:role/secret-id-accessor/lookup
    Write v1/auth/approle/role/:role/secret-id-accessor/destroy
    Read Write v1/auth/jwt/config
    List v1/auth/jwt/role
    Read Write Delete v1/auth/jwt/role/:role
    List v1/auth/userpass/users
    Read Write Write Delete v1/auth/userpass/users/:user
    Write Write v1/auth/userpass/users/:user/password
    Write v1/auth/userpass/users/:user/policies
    List v1/jwt/roles
    Read Write Delete v1/jwt/roles/:role
    List Read Write Delete v1/cubbyhole/*path
    Write v1/sys/leases/lookup
    List v1/sys/leases/lookup/*prefix
    Read v1/sys/leases/search
    Write v1/sys/leases/renew/*lease
    Write v1/sys/leases/revoke/*lease
    Write v1/sys/leases/revoke-prefix/*prefix
    Write v1/sys/leases/revoke-force/*prefix
    Read Write v1/sys/long-lived
    Write v1/sys/capabilities
    Write v1/sys/capabilities-accessor
    Write v1/sys/capabilities-self
    List v1/sys/policies/acl
    Read Write Delete v1/sys/policies/acl/:policy
    Read List v1/sys/policy
    Read Write Delete v1/sys/policy/:policy
    Read v1/sys/auth
    Write Delete v1/sys/auth/:mount
    Read Write v1/sys/auth/:mount/tune
    Read Write v1/sys/mounts/jwt/tune
    Read Write Delete v1/sys/generate-root/attempt
    Read Write Delete v1/sys/generate-recovery-token/attempt
    Read v1/sys/health
    Read v1/sys/init
    Read v1/sys/seal-status
    Write v1/users/lock
    Write v1/users/unlock
    Write v1/users/logout
";

#[test]
fn every_route_is_known_to_make_tokens_or_not() {
    let mut known: Vec<String> = MAKE_TOKENS.iter().map(|(route, _)| route.to_string()).collect();
    known.extend(TAKE_NO_TOKEN.iter().map(ToString::to_string));
    for line in MAKE_NO_TOKEN.trim().lines() {
        let (verbs, path) = line.trim().rsplit_once(' ').unwrap();
        known.extend(verbs.split(' ').map(|verb| format!("{verb} {path}")));
    }

    let (_, table) = ROUTE_TABLE.split_once("pub static ROUTES").unwrap();
    let mut unknown = Vec::new();
    for entry in table.split("Route::").skip(1) {
        let (_, arguments) = entry.split_once('(').unwrap();
        let mut arguments = arguments.split(',').map(|argument| argument.trim().trim_matches('"'));
        let route = format!("{} {}", arguments.next().unwrap(), arguments.next().unwrap());
        match known.iter().position(|listed| *listed == route) {
            Some(position) => drop(known.remove(position)),
            None => unknown.push(route),
        }
    }
    assert!(
        unknown.is_empty(),
        "List these routes in {}. If one makes a token, add an `Operation` for it: {unknown:?}",
        file!()
    );
    assert!(known.is_empty(), "the route table does not have {known:?}");

    let played: BTreeSet<_> = MAKE_TOKENS.iter().flat_map(|(_, played)| *played).copied().collect();
    assert_eq!(played, Operation::ALL.into());
}

/// A new grant type is a new way to make a token, but not a new route.
#[tokio::test]
async fn every_grant_type_is_played() {
    let authority = Authority::start("").await;
    let metadata = authority.api("GET", "/.well-known/oauth-authorization-server").await.success();
    assert_eq!(metadata["grant_types_supported"], json!(["refresh_token", TOKEN_EXCHANGE]));
}
