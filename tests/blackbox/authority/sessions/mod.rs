//! Tests of the authority's login sessions.

mod areas;
mod cookies;
mod exchange;
mod issue;
mod logout;
mod oauth;
mod refresh;
