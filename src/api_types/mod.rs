//! The requests and responses of Bailiff's own API, which the authority and its clients share.

pub mod feed;
