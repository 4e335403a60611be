//! Looks up a provider's name, and puts the addresses first that have answered lately.
//!
//! reqwest tries the addresses of one family in turn, and gives each a share of the connect timeout.
//! Without this order, an address that drops SYNs would cost every fetch that share. Discovery
//! would then always run out of time, and so would a request that waits for a new key.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

/// Discovery, the keys and redirects may each have a host of their own.
const REMEMBERED: usize = 8;

#[derive(Clone, Default)]
pub(super) struct Resolver {
    /// The address that answered last is first.
    answered: Arc<Mutex<Vec<IpAddr>>>,
}

impl Resolver {
    pub fn note_answer(&self, from: IpAddr) {
        let mut answered = self.answered.lock();
        answered.retain(|address| *address != from);
        answered.insert(0, from);
        answered.truncate(REMEMBERED);
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let answered = self.answered.lock().clone();
        Box::pin(async move {
            // reqwest replaces port 0 with the port of the URL.
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let mut addresses: Vec<SocketAddr> = found.collect();
            addresses.sort_by_key(|address| {
                answered.iter().position(|known| *known == address.ip()).unwrap_or(usize::MAX)
            });
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
