//! Forwards a permitted request to the upstream, and relays the response.

pub mod forward;
pub mod headers;
pub mod in_flight;
pub mod upstream;
mod websocket;
