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

#[derive(Debug)]
struct Case {
    identity: Identity,
    method: Method,
    path: &'static str,
    client: IpAddr,
}

impl Case {
    fn plain(claims: serde_json::Value, path: &'static str) -> Self {
        let client = IpAddr::from([192, 0, 2, 1]);
        Self { identity: Identity::for_test(claims), method: Method::GET, path, client }
    }

    fn at<T>(&self, second: i64, ask: impl FnOnce(&Facts<'_>) -> T) -> T {
        let readings = PathReadings::of(self.path).unwrap();
        let path = readings.path(self.path);
        let request = Request { method: &self.method, path, client: self.client };
        ask(&Facts { identity: &self.identity, request, now: Time::from_seconds(second) })
    }
}

fn warrant(id: impl ToString, action: Action, predicate: Predicate) -> Warrant {
    let (id, source) = (id.to_string().into(), "test".into());
    Warrant { id, reason: None, action, expires: None, predicate, source, line: 1, issued_by: None }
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

fn status(code: u16, threshold: Option<(u32, u32)>) -> Predicate {
    let within = Duration::from_secs(60);
    let threshold = threshold.map(|(slot, count)| Threshold { slot, count, within });
    Predicate::Status(Box::new(StatusRule { codes: [code..=code].into(), threshold }))
}

// Small pools of values, so that random warrants and requests meet often.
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
        2 => (select(&["role", "/org/unit", "/role/0"][..]), values())
            .prop_map(|(path, values)| Predicate::Claim(ClaimPath::new(path).into(), values)),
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

fn warrants() -> impl Strategy<Value = Vec<Warrant>> {
    let action = select(&[Action::Log, Action::Deny, Action::Revoke][..]);
    let one = (action, predicates(), proptest::option::weighted(0.2, 0..6i64));
    vec(one, 0..40).prop_map(|all| {
        let build = |(id, (action, predicate, expires)): (_, (_, _, Option<_>))| Warrant {
            expires: expires.map(Time::from_seconds),
            ..warrant(id, action, predicate)
        };
        all.into_iter().enumerate().map(build).collect()
    })
}

fn cases() -> impl Strategy<Value = Case> {
    let words = vec(proptest::option::weighted(0.8, select(WORDS)), 10);
    let request = (select(METHODS), select(PATHS), select(CLIENTS));
    (words, proptest::option::of(0..6i64), request).prop_map(|(w, iat, (method, path, client))| {
        let claims = json!({
            "iss": w[0], "sub": w[1], "tenant": w[2], "jti": w[3], "sid": w[4], "iat": iat,
            "email": w[5].map(|domain| format!("x@{}", domain.to_uppercase())),
            "scope": [w[6], w[7]], "role": [w[8], 7], "org": {"unit": w[9]},
        });
        let (method, client) = (method.parse().unwrap(), client.parse().unwrap());
        Case { method, client, ..Case::plain(claims, path) }
    })
}

proptest! {
    #![proptest_config(Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(0x0ba1_11ff),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_index_agrees_with_evaluating_every_warrant(
        warrants in warrants(),
        requests in vec((cases(), 0..6i64, select(STATUSES)), 12),
    ) {
        let index = index(warrants);
        for (case, now, status) in requests {
            case.at(now, |facts| {
                let plainly = |before, after: Option<bool>| {
                    index.iter().filter(move |w| {
                        let answer = w.predicate.evaluate(facts, Some((status, &|_| true)));
                        w.in_force(facts.now)
                            && w.predicate.evaluate(facts, None) == before
                            && (after.is_none() || answer == after)
                    })
                };
                let matches = index.matching(facts);
                assert_eq!(ids(matches.iter()), ids(plainly(Some(true), None)));
                assert_eq!(
                    matches.enforced().map_or(Action::Log, |warrant| warrant.action),
                    plainly(Some(true), None).map(|w| w.action).max().unwrap_or(Action::Log),
                );
                let tripped = ResponseCounters::default().count(&index, facts, status);
                assert_eq!(ids(tripped.iter()), ids(plainly(None, Some(true))));
            });
        }
    }
}

#[test]
fn a_request_meets_only_the_warrants_that_concern_it() {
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
    let case = Case::plain(json!({"sub": "svc", "tenant": "acme", "iat": 5002}), "/api/v1/12");
    case.at(0, |facts| {
        assert_eq!((index.candidates(facts), index.matching(facts).iter().count()), (2, 2));
    });
}

#[test]
fn issue_times_are_strict_and_a_token_without_one_matches() {
    let bound = Time::from_seconds(5);
    let index = index([
        warrant("before", Action::Deny, Predicate::IssuedBefore(bound)),
        warrant("after", Action::Deny, Predicate::IssuedAfter(bound)),
    ]);
    let caught = |iat: Option<i64>| {
        Case::plain(json!({"iat": iat}), "/").at(0, |facts| ids(index.matching(facts).iter()))
    };
    assert_eq!(caught(Some(4)), ["before"]);
    assert!(caught(Some(5)).is_empty());
    assert_eq!(caught(Some(6)), ["after"]);
    assert_eq!(caught(None), ["before", "after"]);
}

#[test]
fn a_threshold_counts_per_token_within_its_window() {
    let index = index([warrant("scan", Action::Revoke, status(404, Some((0, 3))))]);
    let response_counters = ResponseCounters::default();
    let trips = |jti, second, status| {
        let case = Case::plain(json!({"jti": jti}), "/");
        case.at(second, |facts| response_counters.count(&index, facts, status).enforced().is_some())
    };
    let responses = [("a", 0, 404), ("a", 30, 404), ("b", 31, 404), ("a", 32, 403), ("a", 60, 404)];
    assert!(!responses.into_iter().any(|(jti, second, status)| trips(jti, second, status)));
    assert!(trips("a", 61, 404));
}

#[test]
fn each_branch_counts_only_its_own_responses() {
    let login = Predicate::All([path("/login"), status(404, Some((0, 2)))].into());
    let either = Predicate::Any([login, status(404, Some((1, 9)))].into());
    let (index, response_counters) =
        (index([warrant("w", Action::Revoke, either)]), ResponseCounters::default());
    let trips = ["/x", "/x", "/login", "/login"].map(|path| {
        let case = Case::plain(json!({"jti": "a"}), path);
        case.at(0, |facts| response_counters.count(&index, facts, 404).enforced().is_some())
    });
    assert_eq!(trips, [false, false, false, true]);
}

#[test]
fn a_deny_holds_the_token_for_one_window_and_does_not_feed_itself() {
    let build = || index([warrant("w", Action::Deny, status(403, Some((0, 1))))]);
    let (response_counters, case) =
        (ResponseCounters::default(), Case::plain(json!({"jti": "a"}), "/"));
    let held = |index: &WarrantIndex, second| {
        let mut matches = Matches::default();
        case.at(second, |facts| response_counters.add_holds(index, facts, &mut matches));
        matches.enforced().is_some()
    };
    for second in [0, 30] {
        case.at(second, |facts| response_counters.count(&build(), facts, 403).iter().count());
    }
    assert!(held(&build(), 59) && !held(&build(), 60));
    assert!(!held(&index([]), 1), "lifting the warrant releases the token");
}

fn outside_hours(from: u32, to: u32) -> Predicate {
    let (days, zone) = ([true, true, true, true, false, false, false], jiff::tz::TimeZone::UTC);
    Predicate::OutsideHours(Box::new(Hours { days, from, to, zone }))
}

#[test]
fn a_predicate_is_written_as_its_match_and_knows_what_it_asks_about() {
    let (alice, not) = (|| field(TokenField::Subject, "alice"), |p| Predicate::Not(Box::new(p)));
    let (of_alice, of_path) = (json!({"subject": ["alice"]}), json!({"path": ["/a"]}));
    let codes = [404..=404, 500..=599].into();
    let days = ["mon", "tue", "wed", "thu"];
    let hours = json!({"days": days, "from": "09:30", "to": "17:05:07", "timezone": "UTC"});
    // Whether it holds for Alice at `/` on a Thursday at 10:00, and whether the token alone decides.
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
        let case = Case::plain(json!({"sub": "alice"}), "/");
        assert_eq!(case.at(36_000, |facts| predicate.evaluate(facts, None)), holds, "{written}");
        assert_eq!(predicate.depends_only_on_token(), token_alone, "{written}");
        let index = index([warrant("w", Action::Deny, predicate)]);
        assert_eq!(index.watches_responses(), holds.is_none(), "{written}");
    }
}

#[test]
fn a_warrant_lifts_itself_the_moment_that_it_expires() {
    let expires = Some(Time::from_seconds(5));
    let index = index([Warrant { expires, ..warrant("w", Action::Deny, Predicate::Everything) }]);
    let case = Case::plain(json!({}), "/");
    let caught = |second| case.at(second, |facts| index.matching(facts).enforced().is_some());
    assert_eq!([4, 5, 6].map(caught), [true, false, false]);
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
        let files = index([everything("file", in_file)]);
        let authority = WarrantIndex::issued(vec![everything("issued", issued).into()]);
        let both = WarrantIndex::combined(&files, &authority);
        assert_eq!(ids(both.in_files().iter()), ["file"]);
        assert!(both.is_same_as(&both.clone()) && !both.is_same_as(&files));
        let mut matches = Case::plain(json!({}), "/").at(0, |facts| both.matching(facts));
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
fn every_status_trips_its_own_warrant() {
    let case = Case::plain(json!({}), "/");
    for code in [200, 401, 429, 503] {
        let (index, response_counters) =
            (index([warrant("w", Action::Log, status(code, None))]), ResponseCounters::default());
        // A `log` warrant holds nothing off, so it trips each time.
        let trips = [code, code + 1, code].map(|status| {
            case.at(0, |facts| response_counters.count(&index, facts, status).iter().count())
        });
        assert_eq!(trips, [1, 0, 1], "{code}");
    }
}

#[test]
fn a_warrant_that_is_lifted_or_changed_forgets_its_counts() {
    let build = |until| {
        let scan = Predicate::All([status(404, Some((0, 2))), outside_hours(1, until)].into());
        index([warrant("w", Action::Deny, scan)])
    };
    for (between, trips) in [(build(2), true), (build(3), false), (index([]), false)] {
        let (index, response_counters, case) =
            (build(2), ResponseCounters::default(), Case::plain(json!({}), "/"));
        let count =
            || case.at(0, |facts| response_counters.count(&index, facts, 404).enforced().is_some());
        assert!(!count());
        response_counters.keep_only(&between);
        assert_eq!(count(), trips);
    }
}

#[test]
fn a_claim_is_found_whether_its_token_has_one_or_so_many_that_their_hashes_collide() {
    for count in [1, 300] {
        let names = || (0..count).map(|number| format!("c{number}"));
        let case = Case::plain(names().map(|name| (name, "x")).collect(), "/");
        for name in names() {
            let claim = Predicate::Claim(ClaimPath::new(&name).into(), ["x"].into_iter().collect());
            let index = index([warrant("w", Action::Deny, claim)]);
            assert!(case.at(0, |facts| index.matching(facts).enforced().is_some()), "{name}");
        }
    }
}
