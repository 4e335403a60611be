//! Tests predicates, the index and the response counters together.

mod changes;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use super::*;
use crate::policy::address::parse_network;
use crate::policy::claim::ClaimPath;
use crate::policy::identity::Identity;
use crate::policy::path::PathReadings;
use crate::policy::request::Request;
use crate::policy::time::Time;

/// A token and a request to evaluate warrants against.
#[derive(Debug)]
struct Sample {
    identity: Identity,
    method: Method,
    path: &'static str,
    client: IpAddr,
}

impl Sample {
    fn get(claims: serde_json::Value, path: &'static str) -> Self {
        let client = IpAddr::from([192, 0, 2, 1]);
        Self { identity: Identity::for_test(claims), method: Method::GET, path, client }
    }

    /// Calls `ask` with the facts of this sample at a Unix time.
    fn at<T>(&self, second: i64, ask: impl FnOnce(&Facts<'_>) -> T) -> T {
        let readings = PathReadings::of(self.path).unwrap();
        let path = readings.path(self.path);
        let request = Request { method: &self.method, path, client: self.client };
        ask(&Facts { identity: &self.identity, request, now: Time::from_seconds(second) })
    }
}

fn warrant(id: impl ToString, action: Action, predicate: Predicate) -> Warrant {
    Warrant {
        id: id.to_string().into(),
        reason: None,
        action,
        expires: None,
        predicate,
        source: "test".into(),
        line: 1,
        issued_by: None,
        by_operator: false,
    }
}

fn index(warrants: impl IntoIterator<Item = Warrant>) -> WarrantIndex {
    WarrantIndex::new(warrants.into_iter().map(Arc::new).collect())
}

fn ids<'a>(warrants: impl Iterator<Item = &'a Arc<Warrant>>) -> Vec<String> {
    warrants.map(|warrant| warrant.id.to_string()).collect()
}

fn field(field: TokenField, value: impl ToString) -> Predicate {
    Predicate::Field(field, [value.to_string()].into_iter().collect())
}

fn path(pattern: &str) -> Predicate {
    Predicate::Path([pattern.parse().unwrap()].into())
}

fn status(code: u16, threshold: Option<Threshold>) -> Predicate {
    Predicate::Status(Box::new(StatusRule { codes: [code..=code].into(), threshold }))
}

fn per_minute(count: u32) -> Threshold {
    Threshold { slot: 0, count, within: Duration::from_secs(60) }
}

// The pools of values are small, so that random warrants often match random requests.
const WORDS: &[&str] = &["a", "b", "c", "7"];
const METHODS: &[&str] = &["GET", "HEAD", "POST", "post"];
const STATUSES: &[u16] = &[200, 403, 404, 500];
const NETWORKS: &[&str] = &["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.2.3", "2001:db8::/32"];
const CLIENTS: &[&str] = &["10.1.2.3", "10.1.9.9", "10.9.9.9", "192.0.2.1", "2001:db8::1", "::1"];
const PATTERNS: &[&str] =
    &["/**", "/", "/a/**", "/a/*", "/*/B", "/a/b/", "/é/**", "/a%2Fb", "/a;x"];
const PATHS: &[&str] =
    &["/", "/a", "/A/b", "/a/b/", "/%61/x%2Fy", "/a%2Fb", "/c/b;p", "/%C3%89/x", "//a\\b", "/a;x"];

fn predicates() -> impl Strategy<Value = Predicate> {
    let values = || vec(select(WORDS), 1..3).prop_map(FromIterator::from_iter);
    let time = || (0..6i64).prop_map(Time::from_seconds);
    let leaf = prop_oneof![
        1 => Just(Predicate::Everything),
        6 => (select(&TokenField::ALL[..]), values()).prop_map(|(f, v)| Predicate::Field(f, v)),
        1 => select(WORDS).prop_map(|domain| field(TokenField::Email, format!("x@{domain}"))),
        2 => (select(&["role", "/org/unit", "/role/0"][..]), values())
            .prop_map(|(path, values)| Predicate::Claim(ClaimPath::new(path).into(), values)),
        1 => select(&["sub", "/org/unit", "/role/0"][..])
            .prop_map(|path| Predicate::Without(ClaimPath::new(path).into())),
        2 => time().prop_map(Predicate::IssuedBefore),
        2 => time().prop_map(Predicate::IssuedAfter),
        2 => vec(select(NETWORKS), 1..3)
            .prop_map(|nets| Predicate::Ip(nets.into_iter().filter_map(parse_network).collect())),
        1 => select(METHODS).prop_map(|m| Predicate::Method(m.parse().into_iter().collect())),
        3 => vec(select(PATTERNS), 1..3)
            .prop_map(|all| Predicate::Path(all.iter().map(|p| p.parse().unwrap()).collect())),
        1 => (1..6u32).prop_map(|to| {
            let zone = jiff::tz::TimeZone::UTC;
            Predicate::OutsideHours(Box::new(Hours { days: [true; 7], from: 0, to, zone }))
        }),
        2 => select(STATUSES).prop_map(|code| status(code, None)),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            3 => vec(inner.clone(), 1..4).prop_map(|parts| Predicate::All(parts.into())),
            2 => vec(inner.clone(), 1..4).prop_map(|parts| Predicate::Any(parts.into())),
            1 => inner.prop_map(|inner| Predicate::Not(inner.into())),
        ]
    })
}

fn warrants(limit: usize) -> impl Strategy<Value = Vec<Warrant>> {
    let action = select(&Action::ALL[..]);
    let one = (action, predicates(), proptest::option::weighted(0.2, 0..6i64));
    vec(one, 0..limit).prop_map(|all| {
        let build = |(id, (action, predicate, expires)): (_, (_, _, Option<_>))| Warrant {
            expires: expires.map(Time::from_seconds),
            ..warrant(id, action, predicate)
        };
        all.into_iter().enumerate().map(build).collect()
    })
}

fn samples() -> impl Strategy<Value = Sample> {
    let words = vec(proptest::option::weighted(0.8, select(WORDS)), 16);
    let request = (select(METHODS), select(PATHS), select(CLIENTS));
    let token = (words, proptest::option::of(0..6i64), any::<bool>());
    (token, request).prop_map(|((w, iat, own), (method, path, client))| {
        let email =
            |domain: Option<&str>| domain.map(|domain| format!("X@{}", domain.to_uppercase()));
        let claims = json!({
            "iss": w[0], "sub": w[1], "tenant": w[2], "jti": w[3], "sid": w[4], "iat": iat,
            "email": email(w[5]),
            "scope": [w[6], w[7]], "role": [w[8], 7], "org": {"unit": w[9]},
            "derived_from": {
                "iss": [w[10]], "sub": [w[11]], "tenant": [w[12]], "jti": [w[13]], "sid": [w[14]],
                "email": [email(w[15])],
            },
        });
        let identity =
            if own { Identity::own_for_test(claims) } else { Identity::for_test(claims) };
        let method = method.parse().unwrap();
        let client = client.parse().unwrap();
        Sample { identity, method, path, client }
    })
}

fn requests(count: usize) -> impl Strategy<Value = Vec<(Sample, i64, u16)>> {
    vec((samples(), 0..6i64, select(STATUSES)), count)
}

fn seeded(cases: u32) -> Config {
    let rng_seed = RngSeed::Fixed(0x0ba1_11ff);
    Config { cases, rng_seed, failure_persistence: None, ..Config::default() }
}

/// Compares `index` with evaluating each of `warrants`, in their order.
fn assert_agrees(index: &WarrantIndex, warrants: &[Arc<Warrant>], requests: &[(Sample, i64, u16)]) {
    for (sample, now, status) in requests {
        sample.at(*now, |facts| {
            let response = ResponseFacts { status: *status, is_reached: &|_| true };
            let before = |warrant: &Warrant| warrant.predicate.evaluate(facts, None);
            let after = |warrant: &Warrant| warrant.predicate.evaluate(facts, Some(response));
            let in_force = warrants.iter().filter(|warrant| warrant.in_force(facts.now));

            let on_request = in_force.clone().filter(|warrant| before(warrant) == Some(true));
            let matches = index.matching(facts);
            assert_eq!(ids(matches.iter()), ids(on_request.clone()));
            assert_eq!(
                matches.enforced().map_or(Action::Log, |warrant| warrant.action),
                on_request.map(|warrant| warrant.action).max().unwrap_or(Action::Log),
            );

            let on_response = in_force
                .filter(|warrant| before(warrant).is_none() && after(warrant) == Some(true));
            let triggered = ResponseCounters::default().count(index, facts, *status);
            assert_eq!(ids(triggered.iter()), ids(on_response));
        });
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_index_agrees_with_evaluating_every_warrant(
        warrants in warrants(40),
        requests in requests(12),
    ) {
        let warrants: Vec<_> = warrants.into_iter().map(Arc::new).collect();
        assert_agrees(&WarrantIndex::new(warrants.clone()), &warrants, &requests);
    }
}

#[test]
fn a_request_is_evaluated_only_against_the_warrants_that_concern_it() {
    let all = |parts: &[Predicate]| Predicate::All(parts.into());
    let at = Time::from_seconds;
    let predicates = (0..1000).flat_map(|n| {
        let network = parse_network(&format!("10.{}.{}.0/24", n / 256, n % 256));
        [
            all(&[field(TokenField::Tenant, "acme"), field(TokenField::Subject, n)]),
            all(&[field(TokenField::Subject, "svc"), Predicate::Ip(network.into_iter().collect())]),
            all(&[Predicate::IssuedAfter(at(n * 10)), Predicate::IssuedBefore(at(n * 10 + 5))]),
            Predicate::Any([field(TokenField::TokenId, n), path(&format!("/api/*/{n}"))].into()),
            Predicate::IssuedBefore(at(n)),
            status(404, None),
        ]
    });
    let index = index(predicates.enumerate().map(|(id, p)| warrant(id, Action::Deny, p)));
    let sample = Sample::get(json!({"sub": "svc", "tenant": "acme", "iat": 5002}), "/api/v1/12");
    sample.at(0, |facts| {
        let mut candidates = 0;
        index.from_files.visit_candidates(facts, None, |_| candidates += 1);
        assert_eq!(candidates, 2);
        assert_eq!(index.matching(facts).iter().count(), 2);
    });
}

#[test]
fn issue_times_are_strict_and_a_token_without_one_matches() {
    let bound = Time::from_seconds(5);
    let index = index([
        warrant("before", Action::Deny, Predicate::IssuedBefore(bound)),
        warrant("after", Action::Deny, Predicate::IssuedAfter(bound)),
    ]);
    let matched = |iat: Option<i64>| {
        Sample::get(json!({"iat": iat}), "/").at(0, |facts| ids(index.matching(facts).iter()))
    };
    assert_eq!(matched(Some(4)), ["before"]);
    assert!(matched(Some(5)).is_empty());
    assert_eq!(matched(Some(6)), ["after"]);
    assert_eq!(matched(None), ["before", "after"]);
}

#[test]
fn a_threshold_counts_per_token_within_its_window() {
    let index = index([warrant("scan", Action::Revoke, status(404, Some(per_minute(3))))]);
    let counters = ResponseCounters::default();
    let triggers = |jti, second, status| {
        let sample = Sample::get(json!({"jti": jti}), "/");
        sample.at(second, |facts| counters.count(&index, facts, status).enforced().is_some())
    };
    let responses = [("a", 0, 404), ("a", 30, 404), ("b", 31, 404), ("a", 32, 403), ("a", 60, 404)];
    assert!(!responses.into_iter().any(|(jti, second, status)| triggers(jti, second, status)));
    assert!(triggers("a", 61, 404));
}

#[test]
fn each_branch_counts_only_its_own_responses() {
    let login = Predicate::All([path("/login"), status(404, Some(per_minute(2)))].into());
    let either =
        Predicate::Any([login, status(404, Some(Threshold { slot: 1, ..per_minute(9) }))].into());
    let index = index([warrant("w", Action::Revoke, either)]);
    let counters = ResponseCounters::default();
    let triggers = ["/x", "/x", "/login", "/login"].map(|path| {
        let sample = Sample::get(json!({"jti": "a"}), path);
        sample.at(0, |facts| counters.count(&index, facts, 404).enforced().is_some())
    });
    assert_eq!(triggers, [false, false, false, true]);
}

#[test]
fn a_deny_holds_the_token_for_one_window_and_its_own_403s_do_not_prolong_that() {
    let build = || index([warrant("w", Action::Deny, status(403, Some(per_minute(1))))]);
    let counters = ResponseCounters::default();
    let sample = Sample::get(json!({"jti": "a"}), "/");
    let held = |index: &WarrantIndex, second| {
        let mut matches = Matches::default();
        sample.at(second, |facts| counters.add_holds(index, facts, &mut matches));
        matches.enforced().is_some()
    };
    for second in [0, 30] {
        sample.at(second, |facts| counters.count(&build(), facts, 403).iter().count());
    }
    assert!(held(&build(), 59) && !held(&build(), 60));
    assert!(!held(&index([]), 1), "lifting the warrant releases the token");
}

fn outside_hours(from: u32, to: u32) -> Predicate {
    let days = [true, true, true, true, false, false, false];
    let zone = jiff::tz::TimeZone::UTC;
    Predicate::OutsideHours(Box::new(Hours { days, from, to, zone }))
}

#[test]
fn a_predicate_is_written_as_its_match_and_knows_what_it_asks_about() {
    let alice = || field(TokenField::Subject, "alice");
    let not = |p| Predicate::Not(Box::new(p));
    let of_alice = json!({"subject": ["alice"]});
    let of_path = json!({"path": ["/a"]});
    let codes = [404..=404, 500..=599].into();
    let days = ["mon", "tue", "wed", "thu"];
    let hours = json!({"days": days, "from": "09:30", "to": "17:05:07", "timezone": "UTC"});
    // `holds` is the answer for Alice at `/` on a Thursday at 10:00.
    for (predicate, written, holds, token_alone) in [
        (alice(), of_alice.clone(), Some(true), true),
        (not(alice()), json!({"not": of_alice}), Some(false), true),
        (not(path("/a")), json!({"not": of_path}), Some(true), false),
        (Predicate::All([alice()].into()), json!({"all": [of_alice]}), Some(true), true),
        (
            Predicate::All([alice(), path("/a")].into()),
            json!({"all": [of_alice, of_path]}),
            Some(false),
            false,
        ),
        (outside_hours(34_200, 61_507), json!({"outside_hours": hours}), Some(false), false),
        (
            Predicate::Status(Box::new(StatusRule { codes, threshold: None })),
            json!({"status": ["404", "5xx"]}),
            None,
            false,
        ),
    ] {
        assert_eq!(predicate.to_match(), written);
        let sample = Sample::get(json!({"sub": "alice"}), "/");
        assert_eq!(sample.at(36_000, |facts| predicate.evaluate(facts, None)), holds, "{written}");
        assert_eq!(predicate.depends_only_on_token(), token_alone, "{written}");
        let index = index([warrant("w", Action::Deny, predicate)]);
        assert_eq!(index.watches_responses(), holds.is_none(), "{written}");
    }
}

#[test]
fn a_warrant_lifts_itself_the_moment_that_it_expires() {
    let expires = Some(Time::from_seconds(5));
    let index = index([Warrant { expires, ..warrant("w", Action::Deny, Predicate::Everything) }]);
    let sample = Sample::get(json!({}), "/");
    let matched = |second| sample.at(second, |facts| index.matching(facts).enforced().is_some());
    assert_eq!([4, 5, 6].map(matched), [true, false, false]);
}

#[test]
fn the_strongest_warrant_is_enforced_whether_a_file_or_the_authority_has_it() {
    let everything = |id, action| warrant(id, action, Predicate::Everything);
    for (in_file, issued, expected) in [
        (Action::Log, Action::Log, None),
        (Action::Log, Action::Deny, Some("issued")),
        (Action::Deny, Action::Revoke, Some("issued")),
        (Action::Revoke, Action::Deny, Some("file")),
        (Action::Deny, Action::Deny, Some("file")),
    ] {
        let both = WarrantIndex {
            from_files: WarrantSet::new(vec![everything("file", in_file).into()]),
            from_authority: WarrantSet::new(vec![everything("issued", issued).into()]),
        };
        assert_eq!(ids(both.in_files().into_iter()), ["file"]);
        let mut matches = Sample::get(json!({}), "/").at(0, |facts| both.matching(facts));
        assert_eq!(matches.enforced().map(|w| &*w.id), expected, "{in_file:?} {issued:?}");
        matches.retain(|warrant| &*warrant.id == "issued");
        assert_eq!(ids(matches.iter()), ["issued"]);
    }
}

#[test]
fn only_a_negation_or_the_hour_escapes_the_index() {
    let indexed = [
        Predicate::Claim(ClaimPath::new("role").into(), ["ops"].into_iter().collect()),
        Predicate::Method([Method::POST].into_iter().collect()),
        Predicate::IssuedAfter(Time::from_seconds(5)),
    ];
    let others = [Predicate::Not(path("/a").into()), outside_hours(0, 1)];
    let index = index(indexed.into_iter().chain(others).map(|p| warrant("w", Action::Deny, p)));
    assert_eq!(index.unindexed(), 2);
}

#[test]
fn every_status_triggers_its_own_warrant() {
    let sample = Sample::get(json!({}), "/");
    for code in [200, 401, 429, 503] {
        let index = index([warrant("w", Action::Log, status(code, None))]);
        let counters = ResponseCounters::default();
        // A `log` warrant holds no token, so it is triggered each time.
        let triggers = [code, code + 1, code].map(|status| {
            sample.at(0, |facts| counters.count(&index, facts, status).iter().count())
        });
        assert_eq!(triggers, [1, 0, 1], "{code}");
    }
}

#[test]
fn a_warrant_that_is_lifted_or_changed_forgets_its_counts() {
    let build = |until| {
        let scan =
            Predicate::All([status(404, Some(per_minute(2))), outside_hours(1, until)].into());
        index([warrant("w", Action::Deny, scan)])
    };
    for (between, triggers) in [(build(2), true), (build(3), false), (index([]), false)] {
        let index = build(2);
        let counters = ResponseCounters::default();
        let sample = Sample::get(json!({}), "/");
        let count =
            || sample.at(0, |facts| counters.count(&index, facts, 404).enforced().is_some());
        assert!(!count());
        counters.retain_warrants(&between);
        assert_eq!(count(), triggers);
    }
}

#[test]
fn a_claim_is_found_whether_its_token_has_one_or_so_many_that_their_hashes_collide() {
    for count in [1, 300] {
        let names = || (0..count).map(|number| format!("c{number}"));
        let sample = Sample::get(names().map(|name| (name, "x")).collect(), "/");
        for name in names() {
            let claim = Predicate::Claim(ClaimPath::new(&name).into(), ["x"].into_iter().collect());
            let index = index([warrant("w", Action::Deny, claim)]);
            assert!(sample.at(0, |facts| index.matching(facts).enforced().is_some()), "{name}");
        }
    }
}
