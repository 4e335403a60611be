//! Checks that a client cannot choose its own address through `X-Forwarded-For`.
//!
//! The first line of the input is the peer, and the second has the trusted networks between spaces.
//! The other lines are those of the header.

#![no_main]

use std::net::IpAddr;

use bailiff::policy::address::{Networks, client_address, parse_hop, parse_network};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut lines = input.split(|&byte| byte == b'\n');
    let mut text = || String::from_utf8_lossy(lines.next().unwrap_or_default());
    let Ok(peer) = text().parse::<IpAddr>() else { return };
    let listed: Vec<_> = text().split(' ').filter_map(parse_network).collect();
    let header: Vec<_> = lines.collect();

    let trusted: Networks = listed.iter().copied().collect();
    let is_trusted = |address: IpAddr| listed.iter().any(|network| network.contains(&address));
    for network in &listed {
        assert_eq!(parse_network(&network.to_string()), Some(*network));
        assert!(trusted.contains(network.network()) && trusted.contains(network.broadcast()));
    }

    let client_for = |header: &[&[u8]]| client_address(peer, header.iter().copied(), &trusted);
    let client = client_for(&header);
    if !is_trusted(peer.to_canonical()) {
        assert_eq!(client, Some(peer.to_canonical()), "an untrusted peer was believed");
    }
    assert_eq!(client, client_for(&[&header.join(&b',')]), "joining the lines changed the client");
    let Some(client) = client else { return };
    assert_eq!(trusted.contains(client), is_trusted(client));
    assert_eq!(parse_hop(&client.to_string()), Some(client));
    if !is_trusted(client) {
        // All that a client can do is write to the left of its own address.
        let forged = [&[&b"junk, 10.0.0.1"[..]], &header[..]].concat();
        assert_eq!(client_for(&forged), Some(client));
    }
});
