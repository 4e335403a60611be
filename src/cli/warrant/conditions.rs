//! The flags of `bailiff warrant add` that build a warrant's `match`.

use std::collections::BTreeMap;

use clap::Args;
use serde_json::{Map, Value, json};

use crate::cli::parsers;
use crate::policy::time::Time;

#[derive(Args)]
#[command(next_help_heading = "Conditions")]
pub struct Conditions {
    /// The token's subject
    #[arg(long)]
    subject: Vec<String>,
    /// Its email address, in upper or lower case
    #[arg(long, value_name = "ADDRESS")]
    email: Vec<String>,
    /// The domain of its email address
    #[arg(long, value_name = "DOMAIN")]
    email_domain: Vec<String>,
    /// Its issuer
    #[arg(long)]
    issuer: Vec<String>,
    /// Its `jti`
    #[arg(long, value_name = "JTI")]
    token_id: Vec<String>,
    /// Its `sid`
    #[arg(long, value_name = "SID")]
    session: Vec<String>,
    /// A scope that it has
    #[arg(long)]
    scope: Vec<String>,
    /// Any other claim
    #[arg(long, value_name = "NAME=VALUE", value_parser = parsers::name_and_value)]
    claim: Vec<(String, String)>,
    /// `now`, a time, or a duration for that long ago
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    issued_before: Option<Time>,
    /// `now`, a time, or a duration for that long ago
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    issued_after: Option<Time>,
    /// The request comes from this address or network
    #[arg(long)]
    ip: Vec<String>,
    /// The request's method
    #[arg(long)]
    method: Vec<String>,
    /// The request's path; `*` is one segment, and `**` the rest
    #[arg(long)]
    path: Vec<String>,
    /// Every token
    #[arg(long)]
    everything: bool,
}

impl Conditions {
    /// Returns a `match` with a key for each flag that was given.
    pub fn to_match(&self) -> Map<String, Value> {
        // With no `..` here, a flag that is left out of the `match` is a compiler warning.
        let Self {
            subject,
            email,
            email_domain,
            issuer,
            token_id,
            session,
            scope,
            claim,
            issued_before,
            issued_after,
            ip,
            method,
            path,
            everything,
        } = self;
        let flags = [
            ("subject", any_of(subject)),
            ("email", any_of(email)),
            ("email_domain", any_of(email_domain)),
            ("issuer", any_of(issuer)),
            ("token_id", any_of(token_id)),
            ("session", any_of(session)),
            ("scope", any_of(scope)),
            ("claims", claims(claim)),
            ("issued_before", issued_before.map(|time| json!(time))),
            ("issued_after", issued_after.map(|time| json!(time))),
            ("ip", any_of(ip)),
            ("method", any_of(method)),
            ("path", any_of(path)),
            ("everything", everything.then_some(json!(true))),
        ];
        flags.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect()
    }
}

/// A flag that is repeated becomes a list, which matches any of its values.
fn any_of(values: &[String]) -> Option<Value> {
    match values {
        [] => None,
        [value] => Some(json!(value)),
        _ => Some(json!(values)),
    }
}

fn claims(pairs: &[(String, String)]) -> Option<Value> {
    if pairs.is_empty() {
        return None;
    }
    let mut by_name = BTreeMap::<&str, Vec<String>>::new();
    for (name, value) in pairs {
        by_name.entry(name).or_default().push(value.clone());
    }
    Some(by_name.into_iter().map(|(name, values)| (name, any_of(&values))).collect())
}
