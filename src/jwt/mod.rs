//! Keys, token verification, and the cache of tokens whose signature was good.

mod cache;
mod issuer;
mod jwk;
mod key;
mod opaque;
mod pem;
mod provider;
mod purpose;
mod refetch;
mod ring;
#[cfg(test)]
mod tests;
mod token;
mod verified;
mod verify;

pub use cache::CacheSize;
pub use issuer::{Issuer, IssuerRules, RetryWith, VerifyError};
pub use jwk::{KeyOrigin, KeySet};
pub use key::{Algorithms, Key, KeyError};
pub use opaque::{OpaqueToken, OpaqueTokenSource, own_identity};
pub use provider::install_provider;
pub use purpose::Purpose;
pub use ring::{KeyCell, KeyRing};
pub use token::{has_jwt_shape, is_opaque, starts_opaque};
pub use verified::{LeaseStatus, Verified, time as time_claim};
pub use verify::{OwnIssuer, VerifiedBy, Verifier};
