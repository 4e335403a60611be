//! Opens a TCP connection to a name that may have several addresses (RFC 8305, sections 4 and 5).
//!
//! An attempt that gets no answer goes on while the next address is tried, and the first connection
//! to open is used. The addresses that lost are tried last for a while, so that later connections
//! do not wait for them. All other addresses keep the resolver's order, which may spread the load.
//!
//! tokio tries each address until the system gives up on it, which takes minutes. hyper-util
//! staggers only between IPv6 and IPv4, and remembers nothing.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::net::TcpStream;

/// How long an attempt runs before the next one starts. This is the value that the RFC recommends.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const TRIED_LAST_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Dialer {
    /// The addresses that lost to a later address, and when each of them did.
    losers: Mutex<foldhash::HashMap<SocketAddr, Instant>>,
}

impl Dialer {
    /// The caller enforces `timeout`. Every address gets its attempt within that time.
    pub async fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
        let addresses = self.order(tokio::net::lookup_host((host, port)).await?.collect());
        let delay = ATTEMPT_DELAY.min(timeout.div_f64(addresses.len().max(1) as f64));
        let (winner, stream) = race(&addresses, delay).await?;
        let mut losers = self.losers.lock();
        losers.remove(&addresses[winner]);
        for address in &addresses[..winner] {
            tracing::debug!(%address, "an address of the upstream failed or was slow to connect");
            losers.insert(*address, Instant::now());
        }
        Ok(stream)
    }

    fn order(&self, resolved: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let mut addresses = alternate_families(resolved);
        let mut losers = self.losers.lock();
        losers.retain(|_, lost| lost.elapsed() < TRIED_LAST_FOR);
        addresses.sort_by_key(|address| losers.contains_key(address));
        addresses
    }
}

/// If one of IPv6 and IPv4 is broken, only one attempt is lost before the other gets its turn.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let starts_with_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == starts_with_ipv6);
    let rounds = 0..preferred.len().max(others.len());
    rounds.flat_map(|round| [preferred.get(round), others.get(round)]).flatten().copied().collect()
}

/// Returns the first connection to open and the index of its address, or else the last error.
async fn race(addresses: &[SocketAddr], delay: Duration) -> io::Result<(usize, TcpStream)> {
    let mut untried = addresses.iter().enumerate();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    loop {
        if let Some((index, address)) = untried.next() {
            attempts.push(async move { Ok((index, TcpStream::connect(address).await?)) });
        }
        tokio::select! {
            biased;
            finished = attempts.next() => match finished {
                Some(Ok(connected)) => return Ok(connected),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(delay), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_alternate_and_a_recent_loser_comes_last() {
        let [a6, b6, c6, a4, b4] = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:1", "127.0.0.1:2"]
            .map(|address| address.parse::<SocketAddr>().unwrap());
        let dialer = Dialer::default();
        assert_eq!(dialer.order(vec![a6, b6, c6, a4, b4]), [a6, a4, b6, b4, c6]);
        assert_eq!(dialer.order(vec![b4, a4, a6]), [b4, a6, a4]);

        dialer.losers.lock().insert(a6, Instant::now());
        dialer.losers.lock().insert(a4, Instant::now() - TRIED_LAST_FOR);
        assert_eq!(dialer.order(vec![a6, b6, a4]), [a4, b6, a6]);
    }
}
