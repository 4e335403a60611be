//! The routes that follow Vault's API, so that Vault's clients work.

pub mod approle;
pub mod cubbyhole;
pub mod jwt_login;
pub mod leased_jwts;
pub mod leases;
pub mod mounts;
pub mod policies;
pub mod quorum;
pub mod roles;
pub mod system;
pub mod token_roles;
pub mod tokens;
pub mod userpass;
