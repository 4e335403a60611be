//! Writes a predicate as the JSON of a `match` that reads back as an equivalent predicate.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::{Hours, Predicate, StatusRule};

impl Predicate {
    pub fn to_match(&self) -> Value {
        let each = |parts: &[Self]| parts.iter().map(Self::to_match).collect::<Value>();
        match self {
            Self::Everything => json!({"everything": true}),
            Self::Field(field, values) => json!({field.name(): list(values.iter())}),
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

fn list<T: ToString>(items: impl Iterator<Item = T>) -> Value {
    items.map(|item| item.to_string()).collect()
}

fn hours(Hours { days, from, to, zone }: &Hours) -> Value {
    let names = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].into_iter().zip(days);
    let days: Vec<_> = names.filter_map(|(name, &chosen)| chosen.then_some(name)).collect();
    json!({"days": days, "from": clock(*from), "to": clock(*to), "timezone": zone.iana_name()})
}

fn clock(seconds_after_midnight: u32) -> String {
    let hour = seconds_after_midnight / 3600;
    let minute = seconds_after_midnight / 60 % 60;
    match seconds_after_midnight % 60 {
        0 => format!("{hour:02}:{minute:02}"),
        second => format!("{hour:02}:{minute:02}:{second:02}"),
    }
}

fn status(StatusRule { codes, threshold }: &StatusRule) -> Value {
    let codes: Value = codes.iter().map(code_or_class).collect();
    let Some(threshold) = threshold else { return json!({"status": codes}) };
    let within = format!("{}s", threshold.within.as_secs_f64());
    json!({"status": codes, "threshold": {"count": threshold.count, "within": within}})
}

/// A `match` can name only one code or a whole class, so a longer range is a class.
fn code_or_class(codes: &RangeInclusive<u16>) -> String {
    let first = codes.start();
    if first == codes.end() { first.to_string() } else { format!("{}xx", first / 100) }
}
