//! The table of all routes. Each line says who may call the route, and which handler serves it.
//!
//! If two routes match a request, the first one wins. The router enforces what a line declares, so
//! a handler never checks its route's permission. The interop tests read this file line by line.

use super::access::OnRefusal::{KeepUse, SpendUse};
use super::access::Permission::{
    CreateNewOrUpdateExisting, Needs, NeedsSudoAnd, ReadOrList, UpdateAndSudoToOrphan, UpdateOr,
    UpdateOrCreate, UpdateOrCreateNew,
};
use super::access::ProtectedHandler::{Atomic, Listing, Slow, Staged};
use super::admin::{
    self, areas, assets, events, explain, feed, gates, keys, revocations, traffic, users, warrants,
};
use super::oauth::{discovery, introspection, revocation, sessions, signals, token};
use super::route::PublicHandler::{Async, Static, Transactional};
use super::route::Route;
use super::route::Verb::{Delete, List, Read, Write};
use super::vault::{
    approle, cubbyhole, jwt_login, leased_jwts, leases, mounts, policies, quorum, roles, system,
    token_roles, tokens, userpass,
};
use crate::authority::acl::Capability;

const READ: Capability = Capability::Read;
const LIST: Capability = Capability::List;
const UPDATE: Capability = Capability::Update;
const DELETE: Capability = Capability::Delete;

/// Turns an `async fn` into a function that returns a boxed future.
macro_rules! boxed {
    ($handler:path) => {
        |request| Box::pin($handler(request))
    };
}

#[rustfmt::skip]
pub static ROUTES: &[Route] = &[
    Route::public(Write, "tokens", Async(boxed!(sessions::refresh_at_tokens))).only_if(sessions::is_refresh_request),
    Route::protected(Write, "tokens", UpdateOrCreate, Atomic(sessions::open)),
    Route::public(Write, "authn/refresh", Async(boxed!(sessions::refresh))),
    Route::public(Write, "authn/area", Async(boxed!(sessions::enter_area))),
    Route::public(Write, "authn/logout", Async(boxed!(sessions::log_out))),
    Route::public(Write, "authn/logout-all", Async(boxed!(sessions::log_out_everywhere))),
    Route::public(Read, "authn/session.js", Static(assets::browser_module)),
    Route::public(Write, "oauth/token", Async(boxed!(token::grant))),
    Route::public(Write, "oauth/revoke", Async(boxed!(revocation::revoke))),
    Route::protected(Write, "oauth/introspect", Needs(UPDATE), Atomic(introspection::introspect)).mostly_reading(),
    Route::public(Write, "oauth/backchannel-logout", Async(boxed!(signals::backchannel_logout))),
    Route::public(Write, "ssf/events", Async(boxed!(signals::security_event))).with_raw_body(),
    Route::public(Read, ".well-known/jwks.json", Transactional(discovery::jwks)),
    Route::public(Read, ".well-known/oauth-authorization-server/*path", Transactional(discovery::metadata)),
    Route::public(Read, "ui/*file", Static(assets::console)),
    Route::public(Read, "openapi.yaml", Static(assets::openapi)),

    Route::protected(Read, "v1/warrants", ReadOrList, Listing(warrants::list)),
    Route::protected(List, "v1/warrants", ReadOrList, Listing(warrants::list)),
    Route::protected(Read, "v1/warrants/:id", Needs(READ), Atomic(warrants::read)),
    Route::protected(Write, "v1/warrants/:id", UpdateOrCreateNew(warrants::exists), Staged(warrants::issue)).with_raw_body().validating(warrants::validate_wait),
    Route::protected(Delete, "v1/warrants/:id", Needs(DELETE), Staged(warrants::lift)).validating(warrants::validate_wait),
    Route::protected(Read, "v1/tenants/:tenant/warrants", ReadOrList, Listing(warrants::list)),
    Route::protected(List, "v1/tenants/:tenant/warrants", ReadOrList, Listing(warrants::list)),
    Route::protected(Read, "v1/tenants/:tenant/warrants/:id", Needs(READ), Atomic(warrants::read)),
    Route::protected(Write, "v1/tenants/:tenant/warrants/:id", UpdateOrCreateNew(warrants::exists), Staged(warrants::issue)).with_raw_body().validating(warrants::validate_wait),
    Route::protected(Delete, "v1/tenants/:tenant/warrants/:id", Needs(DELETE), Staged(warrants::lift)).validating(warrants::validate_wait),
    Route::protected(Write, "v1/tenants/:tenant/logout", Needs(UPDATE), Staged(admin::sessions::log_out_subject)),
    Route::protected(Write, "v1/revocations", UpdateOrCreate, Slow(KeepUse, boxed!(revocations::revoke_jwt))).only_if(revocations::names_a_jwt),
    Route::protected(Write, "v1/revocations", UpdateOrCreate, Staged(revocations::revoke)),
    Route::protected(Write, "v1/users/lock", UpdateOr(users::may_write_lock), Staged(users::lock)).validating(warrants::validate_wait),
    Route::protected(Write, "v1/users/unlock", UpdateOr(users::may_lift_lock), Staged(users::unlock)).validating(warrants::validate_wait),
    Route::protected(Write, "v1/users/logout", UpdateOr(users::may_write_lock), Staged(users::log_out)).validating(warrants::validate_wait),
    Route::protected(Write, "v1/warrant-preview", Needs(UPDATE), Staged(warrants::preview)).mostly_reading().with_raw_body(),
    Route::protected(Write, "v1/tenants/:tenant/warrant-preview", Needs(UPDATE), Staged(warrants::preview)).mostly_reading().with_raw_body(),
    Route::protected(Read, "v1/warrant-hits", Needs(READ), Listing(traffic::warrant_hits)),
    Route::protected(Read, "v1/tenants/:tenant/warrant-hits", Needs(READ), Listing(traffic::warrant_hits)),
    Route::protected(Read, "v1/traffic", Needs(READ), Listing(traffic::decisions)),
    Route::protected(Write, "v1/explain", Needs(UPDATE), Staged(explain::explain)).mostly_reading(),
    Route::protected(Read, "v1/areas", Needs(READ), Atomic(areas::list)),
    Route::protected(Read, "v1/keys", Needs(READ), Atomic(keys::status)),
    Route::protected(Write, "v1/keys/rotate", Needs(UPDATE), Atomic(keys::rotate)),
    Route::protected(Read, "v1/events", Needs(READ), Staged(events::stream)).validating(events::validate),
    Route::protected(Read, "v1/gates", Needs(READ), Listing(gates::list)),
    Route::protected(Read, "v1/feed", Needs(READ), Staged(feed::stream)),
    Route::protected(Write, "v1/feed/resolve", Needs(UPDATE), Atomic(feed::resolve)).mostly_reading(),
    Route::protected(Write, "v1/feed/report", Needs(UPDATE), Staged(feed::report)).mostly_reading().with_raw_body(),

    Route::protected(Write, "v1/auth/token/create", Needs(UPDATE), Atomic(tokens::create)),
    Route::protected(Write, "v1/auth/token/create-orphan", Needs(UPDATE), Atomic(tokens::create)),
    Route::protected(Write, "v1/auth/token/create/:role", Needs(UPDATE), Atomic(tokens::create)),
    Route::protected(Write, "v1/auth/token/lookup", Needs(UPDATE), Atomic(tokens::look_up)).mostly_reading(),
    Route::protected(Write, "v1/auth/token/lookup-accessor", Needs(UPDATE), Atomic(tokens::look_up_accessor)).mostly_reading(),
    Route::protected(Read, "v1/auth/token/lookup-self", Needs(READ), Atomic(tokens::look_up_self)),
    Route::protected(Write, "v1/auth/token/renew", Needs(UPDATE), Atomic(tokens::renew)),
    Route::protected(Write, "v1/auth/token/renew-accessor", Needs(UPDATE), Atomic(tokens::renew_accessor)),
    Route::protected(Write, "v1/auth/token/renew-self", Needs(UPDATE), Atomic(tokens::renew_self)),
    Route::protected(Write, "v1/auth/token/revoke", Needs(UPDATE), Atomic(tokens::revoke)),
    Route::protected(Write, "v1/auth/token/revoke-accessor", Needs(UPDATE), Atomic(tokens::revoke_accessor)),
    Route::protected(Write, "v1/auth/token/revoke-orphan", UpdateAndSudoToOrphan, Staged(tokens::revoke_orphan)),
    Route::protected(Write, "v1/auth/token/revoke-self", Needs(UPDATE), Atomic(tokens::revoke_self)),
    Route::protected(List, "v1/auth/token/accessors", NeedsSudoAnd(LIST), Listing(tokens::accessors)),
    Route::protected(List, "v1/auth/token/roles", Needs(LIST), Listing(roles::list)),
    Route::protected(Read, "v1/auth/token/roles/:role", Needs(READ), Atomic(token_roles::read)),
    Route::protected(Write, "v1/auth/token/roles/:role", CreateNewOrUpdateExisting(roles::exists), Atomic(token_roles::write)),
    Route::protected(Delete, "v1/auth/token/roles/:role", Needs(DELETE), Atomic(roles::delete)),

    Route::public(Write, "v1/auth/approle/login", Transactional(approle::log_in)),
    Route::protected(List, "v1/auth/approle/role", Needs(LIST), Listing(roles::list)),
    Route::protected(Read, "v1/auth/approle/role/:role", Needs(READ), Atomic(approle::read)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role", CreateNewOrUpdateExisting(roles::exists), Atomic(approle::write)).folding_case(),
    Route::protected(Delete, "v1/auth/approle/role/:role", Needs(DELETE), Atomic(approle::delete)).folding_case(),
    Route::protected(Read, "v1/auth/approle/role/:role/role-id", Needs(READ), Atomic(approle::read_role_id)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/role-id", Needs(UPDATE), Atomic(approle::write_role_id)).folding_case(),
    Route::protected(List, "v1/auth/approle/role/:role/secret-id", Needs(LIST), Listing(approle::list_secret_ids)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/secret-id", Needs(UPDATE), Atomic(approle::add_secret_id)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/custom-secret-id", Needs(UPDATE), Atomic(approle::add_secret_id)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/secret-id/lookup", Needs(UPDATE), Atomic(approle::look_up_secret_id)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/secret-id/destroy", Needs(UPDATE), Atomic(approle::destroy_secret_id)).folding_case(),
    Route::protected(Write, "v1/auth/approle/role/:role/secret-id-accessor/lookup", Needs(UPDATE), Listing(approle::look_up_secret_id)).folding_case().mostly_reading(),
    Route::protected(Write, "v1/auth/approle/role/:role/secret-id-accessor/destroy", Needs(UPDATE), Atomic(approle::destroy_secret_id)).folding_case().mostly_reading(),

    Route::public(Write, "v1/auth/jwt/login", Async(boxed!(jwt_login::log_in))),
    Route::protected(Read, "v1/auth/jwt/config", Needs(READ), Atomic(jwt_login::read_config)),
    Route::protected(Write, "v1/auth/jwt/config", Needs(UPDATE), Atomic(jwt_login::write_config)),
    Route::protected(List, "v1/auth/jwt/role", Needs(LIST), Listing(roles::list)),
    Route::protected(Read, "v1/auth/jwt/role/:role", Needs(READ), Atomic(jwt_login::read)).folding_case(),
    Route::protected(Write, "v1/auth/jwt/role/:role", CreateNewOrUpdateExisting(roles::exists), Atomic(jwt_login::write)).folding_case(),
    Route::protected(Delete, "v1/auth/jwt/role/:role", Needs(DELETE), Atomic(roles::delete)).folding_case(),

    Route::public(Write, "v1/auth/userpass/login/:user", Async(boxed!(userpass::log_in))).folding_case(),
    Route::protected(List, "v1/auth/userpass/users", Needs(LIST), Listing(roles::list)),
    Route::protected(Read, "v1/auth/userpass/users/:user", Needs(READ), Atomic(userpass::read)).folding_case(),
    Route::protected(Write, "v1/auth/userpass/users/:user", CreateNewOrUpdateExisting(roles::exists), Slow(SpendUse, boxed!(userpass::write_with_password))).folding_case().only_if(userpass::has_password),
    Route::protected(Write, "v1/auth/userpass/users/:user", CreateNewOrUpdateExisting(roles::exists), Atomic(userpass::write)).folding_case(),
    Route::protected(Delete, "v1/auth/userpass/users/:user", Needs(DELETE), Atomic(userpass::delete)).folding_case(),
    Route::protected(Write, "v1/auth/userpass/users/:user/password", Needs(UPDATE), Slow(SpendUse, boxed!(userpass::write_with_password))).folding_case().only_if(userpass::has_password),
    Route::protected(Write, "v1/auth/userpass/users/:user/password", Needs(UPDATE), Atomic(userpass::write)).folding_case(),
    Route::protected(Write, "v1/auth/userpass/users/:user/policies", Needs(UPDATE), Atomic(userpass::write_policies)).folding_case(),

    Route::protected(List, "v1/jwt/roles", Needs(LIST), Listing(roles::list)),
    Route::protected(Read, "v1/jwt/roles/:role", Needs(READ), Atomic(leased_jwts::read)),
    Route::protected(Write, "v1/jwt/roles/:role", CreateNewOrUpdateExisting(roles::exists), Atomic(leased_jwts::write)),
    Route::protected(Delete, "v1/jwt/roles/:role", Needs(DELETE), Atomic(roles::delete)),
    Route::protected(Read, "v1/jwt/creds/:role", Needs(READ), Atomic(leased_jwts::issue)),
    Route::protected(Write, "v1/jwt/creds/:role", Needs(UPDATE), Atomic(leased_jwts::issue)),

    Route::protected(List, "v1/cubbyhole/*path", Needs(LIST), Atomic(cubbyhole::list)),
    Route::protected(Read, "v1/cubbyhole/*path", Needs(READ), Atomic(cubbyhole::read)),
    Route::protected(Write, "v1/cubbyhole/*path", CreateNewOrUpdateExisting(cubbyhole::exists), Atomic(cubbyhole::write)).with_raw_body(),
    Route::protected(Delete, "v1/cubbyhole/*path", Needs(DELETE), Atomic(cubbyhole::delete)),

    Route::protected(Write, "v1/sys/leases/lookup", Needs(UPDATE), Atomic(leases::look_up)).mostly_reading(),
    Route::protected(List, "v1/sys/leases/lookup/*prefix", NeedsSudoAnd(LIST), Listing(leases::list)),
    Route::protected(Read, "v1/sys/leases/search", NeedsSudoAnd(READ), Listing(admin::leases::search)),
    Route::protected(Write, "v1/sys/leases/renew/*lease", Needs(UPDATE), Atomic(leases::renew)),
    Route::protected(Write, "v1/sys/leases/revoke/*lease", Needs(UPDATE), Atomic(leases::revoke)),
    Route::protected(Write, "v1/sys/leases/revoke-prefix/*prefix", NeedsSudoAnd(UPDATE), Staged(leases::revoke_prefix)),
    Route::protected(Write, "v1/sys/leases/revoke-force/*prefix", NeedsSudoAnd(UPDATE), Staged(leases::revoke_prefix)),
    Route::protected(Read, "v1/sys/long-lived", NeedsSudoAnd(READ), Listing(admin::leases::list_long_lived)),
    Route::protected(Write, "v1/sys/long-lived", NeedsSudoAnd(UPDATE), Staged(admin::leases::shorten_long_lived)),

    Route::protected(Write, "v1/sys/capabilities", Needs(UPDATE), Atomic(policies::capabilities)).mostly_reading(),
    Route::protected(Write, "v1/sys/capabilities-accessor", Needs(UPDATE), Atomic(policies::capabilities_accessor)).mostly_reading(),
    Route::protected(Write, "v1/sys/capabilities-self", Needs(UPDATE), Atomic(policies::capabilities_self)).mostly_reading(),
    Route::protected(List, "v1/sys/policies/acl", Needs(LIST), Listing(policies::list)),
    Route::protected(Read, "v1/sys/policies/acl/:policy", Needs(READ), Atomic(policies::read)).folding_case(),
    Route::protected(Write, "v1/sys/policies/acl/:policy", UpdateOrCreateNew(policies::exists), Atomic(policies::write)).folding_case(),
    Route::protected(Delete, "v1/sys/policies/acl/:policy", Needs(DELETE), Atomic(policies::delete)).folding_case(),
    Route::protected(Read, "v1/sys/policy", Needs(READ), Listing(policies::list)),
    Route::protected(List, "v1/sys/policy", Needs(LIST), Listing(policies::list)),
    Route::protected(Read, "v1/sys/policy/:policy", Needs(READ), Atomic(policies::read)).folding_case(),
    Route::protected(Write, "v1/sys/policy/:policy", UpdateOrCreateNew(policies::exists), Atomic(policies::write)).folding_case(),
    Route::protected(Delete, "v1/sys/policy/:policy", Needs(DELETE), Atomic(policies::delete)).folding_case(),

    Route::protected(Read, "v1/sys/auth", Needs(READ), Atomic(mounts::list)),
    Route::protected(Write, "v1/sys/auth/:mount", NeedsSudoAnd(UPDATE), Atomic(mounts::enable)),
    Route::protected(Delete, "v1/sys/auth/:mount", NeedsSudoAnd(DELETE), Atomic(mounts::disable)),
    Route::protected(Read, "v1/sys/auth/:mount/tune", NeedsSudoAnd(READ), Atomic(mounts::read_tuning)),
    Route::protected(Write, "v1/sys/auth/:mount/tune", NeedsSudoAnd(UPDATE), Atomic(mounts::tune)),
    Route::protected(Read, "v1/sys/mounts/jwt/tune", Needs(READ), Atomic(mounts::read_tuning)),
    Route::protected(Write, "v1/sys/mounts/jwt/tune", Needs(UPDATE), Atomic(mounts::tune)),

    Route::public(Read, "v1/sys/generate-root/attempt", Transactional(quorum::status)),
    Route::public(Write, "v1/sys/generate-root/attempt", Transactional(quorum::begin)),
    Route::public(Delete, "v1/sys/generate-root/attempt", Transactional(quorum::cancel)),
    Route::public(Write, "v1/sys/generate-root/update", Transactional(quorum::give_share)),
    Route::public(Read, "v1/sys/generate-recovery-token/attempt", Transactional(quorum::status)),
    Route::public(Write, "v1/sys/generate-recovery-token/attempt", Transactional(quorum::begin)),
    Route::public(Delete, "v1/sys/generate-recovery-token/attempt", Transactional(quorum::cancel)),
    Route::public(Write, "v1/sys/generate-recovery-token/update", Transactional(quorum::give_share)),
    Route::public(Read, "v1/sys/health", Transactional(system::health)),
    Route::public(Read, "v1/sys/init", Transactional(system::status)),
    Route::public(Read, "v1/sys/seal-status", Transactional(system::status)),
];
