//! The authority's change log, as a gate applies it. A gate in the same process and one across the
//! network get the same messages.

mod follower;
mod lines;
mod reader;
mod reporter;
mod resolver;

pub use follower::Follower;
use futures_util::future::BoxFuture;
pub use lines::Lines;
pub use reader::{Reader, TRUST};
pub use reporter::Reporter;
pub use resolver::{TokenResolver, ValidToken};

use crate::api_types::feed::{Report, Resolution};

/// A gate's way to its authority. An error says why it could not be reached.
pub trait AuthorityClient: Send + Sync {
    fn resolve(&self, token: String) -> BoxFuture<'_, Result<Resolution, String>>;
    fn report(&self, report: Report) -> BoxFuture<'_, Result<(), String>>;
}
