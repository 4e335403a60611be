//! Provides what several fuzz targets share.

pub mod input;
pub mod issuer;
pub mod stream;

use bailiff::jwt::own_identity;
use bailiff::policy::claim::Claims;
use bailiff::policy::identity::Identity;
use bailiff::policy::time::Time;

/// Friday, 15 January 2027, 08:00 UTC. The time is fixed, so that a failing input fails again
/// later.
pub const NOW: Time = Time::from_seconds(1_800_000_000);

/// The identity of a token with these claims, as the authority reads one of its own.
pub fn identity_of(claims: &str) -> Option<Identity> {
    own_identity(Claims::parse(claims.as_bytes()).ok()?).ok()
}
