//! The `--tenant` flag, which chooses between the global warrants and one tenant's warrants.

use clap::Args;

use crate::cli::client::Route;
use crate::cli::parsers;

#[derive(Args)]
pub struct Scope {
    /// Confined to this tenant and its tokens
    #[arg(long, value_name = "NAME", value_parser = parsers::path_segment)]
    pub tenant: Option<String>,
}

impl Scope {
    pub fn list_route(&self) -> Route {
        match &self.tenant {
            Some(tenant) => Route::new("/v1/tenants/{tenant}/warrants", &[tenant]),
            None => Route::from("/v1/warrants"),
        }
    }

    pub fn warrant_route(&self, id: &str) -> Route {
        match &self.tenant {
            Some(tenant) => Route::new("/v1/tenants/{tenant}/warrants/{id}", &[tenant, id]),
            None => Route::new("/v1/warrants/{id}", &[id]),
        }
    }
}
