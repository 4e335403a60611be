//! The top-level keys of the config file. `startup.rs` reads the keys whose change takes a restart,
//! and `settings.rs` reads the others.

use super::fields::known_keys;

known_keys! {
    pub(super) struct TopLevelFields {
        proxy,
        checks,
        ops,
        authority,
        follow,
        state_dir,
        workers,
        timeouts,
        limits,
        shutdown,
        trusted_proxies,
        tokens,
        revoked_status,
        audit,
        log,
        issuers,
        routes,
        forward_claims,
        warrants,
        revocations,
    }
}
