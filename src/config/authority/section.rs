//! The keys of the `authority` section. `startup.rs` reads the keys whose change takes a restart,
//! and `rules.rs` reads the others.

use crate::config::fields::known_keys;

known_keys! {
    pub(super) struct AuthorityFields {
        listen,
        tls,
        issuer,
        audience,
        public_url,
        store,
        seal_key_file,
        max_stale,
        default_lease_ttl,
        max_lease_ttl,
        generate_root,
        raw_accessors,
        lockout,
        login,
        keys,
        default_tenant,
        profiles,
        cookies,
        area_mode,
        entry_area,
        areas,
        exchange_issuers,
        exchange_profiles,
        limits,
        automation,
        receivers,
    }
}
