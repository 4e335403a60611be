//! A token in somebody's hands, and what the token allows.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::support::Value;

/// What a token is, as far as that decides where the token can be presented.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Outside,
    Access,
    Delegated,
    Refresh,
    Service,
    Batch,
    Leased,
    SecretId,
}

#[derive(Clone)]
pub struct Token {
    pub form: Form,
    pub secret: String,
    pub rights: Rights,
    /// This is set for an access token, a delegated token and a refresh token.
    pub session: Option<Session>,
}

/// What a token inherits from its session.
#[derive(Clone)]
pub struct Session {
    /// The rights of the session's first access token.
    pub rights: Rights,
    /// The expiry of the access token that the login or the latest refresh gave.
    pub entry_expires: i64,
    /// The session is a customer's, and the token's holder only acts for that customer.
    pub is_customers: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Rights {
    pub scopes: BTreeSet<String>,
    pub audiences: BTreeSet<String>,
    /// `None` means every network.
    pub networks: Option<Vec<IpNet>>,
    /// In Unix seconds.
    pub expires: i64,
}

impl Form {
    /// Whether a gate accepts a live token of this form.
    pub fn is_for_gates(self) -> bool {
        !matches!(self, Self::Refresh | Self::SecretId)
    }

    /// Whether `/oauth/introspect` describes a live token of this form.
    pub fn is_introspected(self) -> bool {
        !matches!(self, Self::Outside | Self::SecretId)
    }
}

impl Rights {
    /// Reads a JWT's claims, or a reply of `/oauth/introspect`.
    pub fn from_claims(claims: &Value) -> Self {
        let networks = claims.get("bound_cidrs").map(words);
        Self {
            scopes: words(&claims["scope"]),
            audiences: words(&claims["aud"]),
            networks: networks.map(|list| list.iter().map(|cidr| cidr.parse().unwrap()).collect()),
            expires: claims["exp"].as_i64().unwrap_or_default(),
        }
    }

    /// Names the first of these rights that goes beyond `limit`.
    pub fn excess_over(&self, limit: &Self) -> Option<&'static str> {
        let is_within_networks = match (&self.networks, &limit.networks) {
            (_, None) => true,
            (None, Some(_)) => false,
            (Some(own), Some(allowed)) => {
                own.iter().all(|inner| allowed.iter().any(|outer| outer.contains(inner)))
            }
        };
        let checks = [
            ("scopes", self.scopes.is_subset(&limit.scopes)),
            ("audiences", self.audiences.is_subset(&limit.audiences)),
            ("networks", is_within_networks),
            ("lifetime", self.expires <= limit.expires),
        ];
        checks.into_iter().find(|(_, holds)| !holds).map(|(name, _)| name)
    }
}

pub fn set(items: &[&str]) -> BTreeSet<String> {
    items.iter().map(ToString::to_string).collect()
}

/// Reads a list of text, or one text whose items are separated by spaces.
fn words(value: &Value) -> BTreeSet<String> {
    match value {
        Value::Array(items) => items.iter().filter_map(Value::as_str).map(String::from).collect(),
        other => other.as_str().unwrap_or_default().split_whitespace().map(String::from).collect(),
    }
}
