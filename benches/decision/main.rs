//! Measures the decision alone, with no sockets or HTTP: `cargo bench --bench decision`.

#![allow(clippy::unwrap_used)]

mod fixture;

use std::net::Ipv4Addr;

use bailiff::gate::checks::{self, TokenCheck, TokenChecker};
use bailiff::policy::denial::Denial;
use bailiff::policy::path::PathReadings;
use bailiff::policy::request::Request;
use bailiff::policy::revocation::RevokedTokens;
use bailiff::policy::route::{self, Target};
use bailiff::state::system_time;
use divan::{Bencher, black_box};
use fixture::{Fixture, Lists};
use http::Method;
use jsonwebtoken::Algorithm::{self, ES256, EdDSA, HS256, PS256, RS256};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    bailiff::jwt::install_provider();
    divan::main();
}

#[divan::bench(args = [Lists::Empty, Lists::Loaded], sample_size = 1000)]
fn cached(bencher: Bencher, lists: Lists) {
    measure(bencher, &Fixture::new(RS256, lists, fixture::TOKENS * 10));
}

#[divan::bench(args = [RS256, PS256, ES256, EdDSA, HS256], sample_size = 100)]
fn uncached(bencher: Bencher, algorithm: Algorithm) {
    measure(bencher, &Fixture::new(algorithm, Lists::Empty, 0));
}

fn measure(bencher: Bencher, fixture: &Fixture) {
    let intercepted = RevokedTokens::new(1, []);
    let decide = |token: &str| decide(fixture, &intercepted, black_box(token));
    // These checks of the fixture also fill the cache.
    for token in &fixture.tokens {
        decide(token).unwrap();
    }
    for token in &fixture.refused {
        assert!(decide(token).is_err());
    }
    let mut tokens = fixture.tokens.iter().cycle();
    bencher.bench_local(|| decide(tokens.next().unwrap()));
}

/// Chooses the route, verifies the token, and runs the gate's token checks.
fn decide(
    Fixture { snapshot, feed, .. }: &Fixture,
    intercepted: &RevokedTokens,
    token: &str,
) -> Result<(), Denial> {
    let now = system_time();
    let client = Ipv4Addr::LOCALHOST.into();
    let text = black_box("/orders/42");
    let readings = PathReadings::of(text)?;
    let path = readings.path(text);
    let target = Target { method: "GET", host: "orders.example", path, preflight_for: None };
    let routes = &snapshot.rules.routes;
    let route = &routes[route::select(routes, target)?.ok_or(Denial::NoRoute)?];
    let (verified, _) =
        snapshot.verifier.verify(token.as_bytes(), now).map_err(|error| error.denial)?;
    let checker = TokenChecker {
        lists: checks::Lists { snapshot, feed, intercepted },
        identity: Some(verified.identity()),
        lease: verified.lease(),
        request: Request { method: &Method::GET, path, client },
        route: Some(route),
        needs_token: true,
        now,
    };
    TokenCheck::ALL.into_iter().try_for_each(|check| checker.run(check, |_, _| {}))
}
