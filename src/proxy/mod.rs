//! Forwards a permitted request to the upstream, and relays the response.
//!
//! `forward.rs` is the place to start. It rewrites the head with `headers.rs`, registers the
//! request in `in_flight.rs`, and sends it through the pool in `upstream/`. The bodies then pass
//! through `relay.rs`, or through `websocket/` after an upgrade.

mod body_rate;
mod forward;
mod headers;
mod in_flight;
mod relay;
mod upstream;
mod websocket;

pub(crate) use forward::handler;
pub(crate) use upstream::Connector;
pub use websocket::frames::FrameFollower;
