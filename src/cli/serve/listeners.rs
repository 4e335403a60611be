//! Connects each listener that the config names to its handler.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::feed::{AuthorityClient, TokenResolver};
use crate::gate::{Gate, Mode};
use crate::proxy::Connector;
use crate::reload::Loaded;
use crate::server::{Handler, ListenError, Server};
use crate::state::State;
use crate::{check, proxy};

pub struct Listeners {
    /// Each listener's name, and the address that it got.
    pub addresses: Vec<(&'static str, SocketAddr)>,
    server: Server,
}

impl Listeners {
    /// Starts the workers and every listener. The ops listener runs on the caller's runtime.
    pub fn start(
        loaded: &Loaded,
        state: &Arc<State>,
        authority_client: Option<Arc<dyn AuthorityClient>>,
        authority: Option<Handler>,
    ) -> Result<Self, ListenError> {
        let config = &loaded.config().startup;
        let certificates = &loaded.certificates;
        let resolver =
            authority_client.map(|client| Arc::new(TokenResolver::new(client, state.feed.clone())));
        let new_gate = |mode| Gate::new(state.clone(), resolver.clone(), mode);
        let mut server = Server::start(config, state)?;
        let mut addresses = Vec::new();

        if let Some(section) = &config.proxy {
            let name = "proxy";
            let connector =
                Arc::new(Connector::new(&section.upstream, loaded.upstream_tls.clone()));
            let address = server.listen(name, &section.listener, certificates, |worker| {
                proxy::handler(section, worker, new_gate(Mode::Proxy), connector.clone())
            })?;
            addresses.push((name, address));
        }
        for section in &config.checks {
            let name = section.protocol.name();
            let ops = server.ops();
            let address = server.listen(name, &section.listener, certificates, |_| {
                check::handler(section, new_gate(section.protocol.into()), &ops)
            })?;
            addresses.push((name, address));
        }
        if let Some(section) = &config.authority
            && let Some(handler) = authority
        {
            let name = "authority";
            let address =
                server.listen(name, &section.listener, certificates, |_| handler.clone())?;
            addresses.push((name, address));
        }
        if let Some(listener) = &config.ops {
            let name = "ops";
            addresses.push((name, server.listen_for_ops(name, listener, certificates)?));
        }
        Ok(Self { addresses, server })
    }

    /// Fails the readiness probe, but goes on serving while load balancers take note.
    pub async fn withdraw(&self) {
        self.server.withdraw().await;
    }

    /// Stops accepting, and waits for open requests. Returns how many connections had to be cut.
    pub async fn drain(&self) -> usize {
        self.server.drain().await
    }
}
