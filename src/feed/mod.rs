//! Connects a gate to its authority.
//!
//! The feed is the authority's change log as a stream of messages. [`FeedReader`] produces the messages
//! from the store, and [`Follower`] receives them over the network. A gate in the authority's own
//! process gets the same messages. [`FeedSaver`] keeps them for a restart.
//! In the other direction, [`Reporter`] says what the gate has
//! applied, and [`TokenResolver`] asks about opaque tokens.

pub mod blocks;
mod client;
mod connection;
mod follower;
mod identity;
mod lines;
mod pace;
mod reader;
mod replicas;
mod reporter;
mod resolver;
mod saved;
pub mod stored;

pub use client::AuthorityClient;
pub use follower::Follower;
pub use identity::GateIdentity;
pub use lines::Lines;
pub use reader::FeedReader;
pub use reporter::Reporter;
pub use resolver::{TokenResolver, ValidToken};
pub use saved::FeedSaver;
pub use stored::TRUST;
