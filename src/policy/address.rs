//! Matches addresses against networks, and finds the client's address behind trusted proxies.

use std::net::{IpAddr, SocketAddr};

use ipnet::{IpNet, Ipv4Net};

/// The length of `::ffff:0:0/96`, the prefix under which IPv6 holds the IPv4 addresses.
const IPV4_MAPPED_PREFIX_LEN: u8 = 96;

/// A set of networks. They are sorted, and none contains another, so only the last network that
/// starts at or before an address can contain that address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Networks(Box<[IpNet]>);

impl Networks {
    pub fn contains(&self, address: IpAddr) -> bool {
        let started = self.0.partition_point(|network| network.network() <= address);
        self.0[..started].last().is_some_and(|network| network.contains(&address))
    }

    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter().copied()
    }
}

impl FromIterator<IpNet> for Networks {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut networks: Vec<_> = networks.into_iter().map(|network| network.trunc()).collect();
        networks.sort_unstable_by_key(|network| (network.network(), network.prefix_len()));
        networks.dedup_by(|later, earlier| earlier.contains(&*later));
        Self(networks.into())
    }
}

/// Reads an address or a CIDR. An IPv4 network written in its IPv6 form becomes IPv4, as client
/// addresses do.
pub fn parse_network(text: &str) -> Option<IpNet> {
    // The standard parser refuses `010.0.0.1`, which some tools read as octal.
    let network = match text.split_once('/') {
        Some((address, prefix)) => IpNet::new(address.parse().ok()?, prefix.parse().ok()?).ok()?,
        None => text.parse::<IpAddr>().ok()?.into(),
    };
    if let IpNet::V6(v6) = network
        && let Some(address) = v6.addr().to_ipv4_mapped()
        && let Some(prefix_len) = v6.prefix_len().checked_sub(IPV4_MAPPED_PREFIX_LEN)
    {
        return Some(Ipv4Net::new(address, prefix_len).ok()?.into());
    }
    Some(network)
}

/// Finds the client's address. The search starts at the peer. While the current hop is a trusted
/// proxy, it moves to the next entry of `X-Forwarded-For` from the right.
///
/// Returns `None` if a trusted proxy passed on something that is not an address. Falling back to
/// the proxy's own address would put the client inside the trusted network.
pub fn client_address<'a>(
    peer: IpAddr,
    forwarded_for: impl DoubleEndedIterator<Item = &'a [u8]>,
    trusted: &Networks,
) -> Option<IpAddr> {
    let mut hops = forwarded_for
        .rev()
        .flat_map(|line| line.rsplit(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|hop| !hop.is_empty());
    let mut client = peer.to_canonical();
    while trusted.contains(client)
        && let Some(hop) = hops.next()
    {
        client = parse_hop(str::from_utf8(hop).ok()?)?;
    }
    Some(client)
}

/// Reads an address as proxies write it: bare, with a port, in brackets, or with a zone.
pub fn parse_hop(hop: &str) -> Option<IpAddr> {
    let bare = hop.strip_prefix('[').and_then(|hop| hop.strip_suffix(']')).unwrap_or(hop);
    let bare = bare.split_once('%').map_or(bare, |(address, _zone)| address);
    let address = bare.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()));
    Some(address.ok()?.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn networks(list: &[&str]) -> Networks {
        list.iter().map(|text| parse_network(text).unwrap()).collect()
    }

    #[test]
    fn networks_hold_what_any_member_holds() {
        let set = networks(&["10.1.2.3/8", "10.5.0.0/16", "::ffff:192.0.2.0/120", "2001:db8::/32"]);
        for inside in ["10.0.0.0", "10.200.0.1", "192.0.2.9", "2001:db8::1"] {
            assert!(set.contains(inside.parse().unwrap()), "{inside}");
        }
        for outside in ["9.255.255.255", "11.0.0.0", "192.0.3.0", "::1", "2001:db9::"] {
            assert!(!set.contains(outside.parse().unwrap()), "{outside}");
        }
        assert_eq!(parse_network("010.0.0.0/8"), None);
        assert_eq!(parse_network("10.0.0.0/33"), None);
    }

    #[test]
    fn forwarded_for_is_read_from_the_right_while_hops_are_trusted() {
        let trusted = networks(&["10.0.0.0/8"]);
        let cases: [(&str, &[&str], Option<&str>); 9] = [
            ("192.0.2.1", &["10.0.0.9"], Some("192.0.2.1")),
            ("10.0.0.1", &[], Some("10.0.0.1")),
            ("10.0.0.1", &["junk, 198.51.100.1, 192.0.2.7, 10.0.0.2"], Some("192.0.2.7")),
            ("10.0.0.1", &["198.51.100.1", "192.0.2.7:5123,"], Some("192.0.2.7")),
            ("::ffff:10.0.0.1", &["[2001:db8::7]:5123"], Some("2001:db8::7")),
            ("10.0.0.1", &["[2001:db8::7]"], Some("2001:db8::7")),
            ("10.0.0.1", &["::ffff:192.0.2.7"], Some("192.0.2.7")),
            ("10.0.0.1", &["10.0.0.3, 10.0.0.2"], Some("10.0.0.3")),
            ("10.0.0.1", &["192.0.2.7, unknown"], None),
        ];
        for (peer, lines, expected) in cases {
            let header = lines.iter().map(|line| line.as_bytes());
            let client = client_address(peer.parse().unwrap(), header, &trusted);
            assert_eq!(client, expected.map(|text| text.parse().unwrap()), "{peer} {lines:?}");
        }
    }

    #[test]
    fn a_network_wider_than_the_ipv4_block_stays_ipv6() {
        assert_eq!(parse_network("::ffff:0.0.0.0/96"), "0.0.0.0/0".parse().ok());
        assert_eq!(parse_network("::ffff:0.0.0.0/95"), "::ffff:0.0.0.0/95".parse().ok());
    }
}
