//! Verifies tokens. The result is a [`Verified`], which only this folder can make.
//!
//! A JWT passes through these modules in order. `verify` looks in the `cache`, and picks the
//! issuer. `token` takes the JWT apart. `issuer` finds the signing key in the `ring`, and checks
//! the token's `purpose` and the issuer's `rules`. `verified` reads the token's times and its
//! identity. An `opaque` token has no signature, so the authority is asked about it instead.

mod algorithms;
mod cache;
mod error;
mod issuer;
mod jwk;
mod key;
mod lease;
mod opaque;
mod pem;
mod provider;
mod purpose;
mod refetch;
mod ring;
mod rules;
#[cfg(test)]
mod tests;
mod token;
mod verified;
mod verify;

pub use algorithms::Algorithms;
pub use cache::CacheSize;
pub use error::{RetryWith, VerifyError};
pub use issuer::Issuer;
pub use jwk::{KeyOrigin, KeySet};
pub use key::{Key, KeyError};
pub use lease::LeaseStatus;
pub use opaque::{OpaqueToken, OpaqueTokenSource, own_identity, recorded_identity};
pub use provider::install_provider;
pub use purpose::Purpose;
pub use ring::{KeyCell, KeyRing};
pub use rules::IssuerRules;
pub use token::{has_jwt_shape, is_opaque, starts_opaque};
pub use verified::{Verified, time_claim};
pub use verify::{OwnIssuer, VerifiedBy, Verifier};
