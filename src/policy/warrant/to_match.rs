//! A predicate as the `match` that would make it.

use serde_json::{Map, Value, json};

use super::{Hours, Predicate, StatusRule, TokenField};

impl Predicate {
    pub fn to_match(&self) -> Value {
        fn list<T: ToString>(items: impl Iterator<Item = T>) -> Value {
            items.map(|item| item.to_string()).collect()
        }
        let each = |parts: &[Self]| parts.iter().map(Self::to_match).collect::<Value>();
        match self {
            Self::Everything => json!({"everything": true}),
            Self::Field(field, values) => json!({key(*field): list(values.iter())}),
            Self::Claim(path, values) => json!({"claims": {path.to_string(): list(values.iter())}}),
            Self::Without(path) => json!({"without_claim": path.to_string()}),
            Self::IssuedBefore(time) => json!({"issued_before": time}),
            Self::IssuedAfter(time) => json!({"issued_after": time}),
            Self::Ip(networks) => json!({"ip": list(networks.iter())}),
            Self::Method(methods) => json!({"method": list(methods.iter())}),
            Self::Path(patterns) => json!({"path": list(patterns.iter())}),
            Self::OutsideHours(within) => json!({"outside_hours": hours(within)}),
            Self::Status(rule) => status(rule),
            Self::All(parts) => json!({"all": each(parts)}),
            Self::Any(parts) => json!({"any": each(parts)}),
            Self::Not(inner) => json!({"not": inner.to_match()}),
        }
    }
}

fn key(field: TokenField) -> &'static str {
    match field {
        TokenField::Subject => "subject",
        TokenField::Tenant => "tenant",
        TokenField::EmailDomain => "email_domain",
        TokenField::Issuer => "issuer",
        TokenField::TokenId => "token_id",
        TokenField::Session => "session",
        TokenField::Scope => "scope",
    }
}

fn hours(Hours { days, from, to, zone }: &Hours) -> Value {
    let names = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].into_iter().zip(days);
    let days: Vec<_> = names.filter_map(|(name, &chosen)| chosen.then_some(name)).collect();
    let clock = |seconds: u32| match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (hour, minute, 0) => format!("{hour:02}:{minute:02}"),
        (hour, minute, second) => format!("{hour:02}:{minute:02}:{second:02}"),
    };
    json!({"days": days, "from": clock(*from), "to": clock(*to), "timezone": zone.iana_name()})
}

fn status(StatusRule { codes, threshold }: &StatusRule) -> Value {
    let codes = codes.iter().map(|codes| match (codes.start(), codes.end()) {
        (first, last) if first == last => first.to_string(),
        (first, _) => format!("{}xx", first / 100),
    });
    let threshold = threshold.map(|threshold| {
        let within = format!("{}s", threshold.within.as_secs_f64());
        ("threshold".into(), json!({"count": threshold.count, "within": within}))
    });
    Map::from_iter([("status".into(), codes.collect())].into_iter().chain(threshold)).into()
}
