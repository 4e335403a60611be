//! Builds the headers that tell the upstream who is calling, and recognises imitations of them.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use super::claim::{Claim, ClaimPath, Text};
use super::identity::Identity;
use super::listed_enum::listed_enum;

listed_enum! {
    /// The identity headers that every configuration has.
    #[derive(Clone, Copy)]
    enum BuiltIn {
        Subject = "x-auth-subject",
        Tenant = "x-auth-tenant",
        Email = "x-auth-email",
        Scopes = "x-auth-scopes",
        Area = "x-auth-area",
    }
}

// The bytes that are percent-encoded in a value, depending on what separates it from the next.
const ALONE: &AsciiSet = &CONTROLS.add(b'%');
const BETWEEN_COMMAS: &AsciiSet = &ALONE.add(b',');
const BETWEEN_SPACES: &AsciiSet = &ALONE.add(b' ');

/// One token's identity headers. They are held inline, because every request reads them.
pub type IdentityHeaders = SmallVec<[(HeaderName, HeaderValue); 4]>;

/// The identity headers of one configuration: the five built in, and `forward_claims`.
#[derive(Clone, Debug, PartialEq)]
pub struct Forwarding {
    claims: Vec<(HeaderName, ClaimPath)>,
    /// The names of `BuiltIn::ALL` in that order, and then the other names in `claims`.
    names: Vec<HeaderName>,
}

impl Forwarding {
    /// An entry of `claims` that has the name of a built-in header replaces that header.
    pub fn new(claims: Vec<(HeaderName, ClaimPath)>) -> Self {
        let mut names =
            Vec::from(BuiltIn::ALL.map(|header| HeaderName::from_static(header.name())));
        for (name, _) in &claims {
            if !names.contains(name) {
                names.push(name.clone());
            }
        }
        Self { claims, names }
    }

    /// Every header that only the gate may set.
    pub fn names(&self) -> &[HeaderName] {
        &self.names
    }

    /// Whether some server could read `name` as an identity header.
    pub fn reserves(&self, name: &HeaderName) -> bool {
        self.names.iter().any(|reserved| same_header_name(reserved.as_str(), name.as_str()))
    }

    /// The headers that a server could read as identity headers, though they are spelt otherwise.
    pub fn imitations<'a>(
        &'a self,
        headers: &'a HeaderMap,
    ) -> impl Iterator<Item = &'a HeaderName> {
        headers.keys().filter(|name| self.reserves(name) && !self.names.contains(name))
    }

    /// The headers for an identity. A header whose claim is absent or empty is left out.
    pub fn headers(&self, identity: &Identity) -> IdentityHeaders {
        let mut text = String::with_capacity(256);
        let mut spans = SmallVec::<[_; 8]>::new();
        for (position, name) in self.names.iter().enumerate() {
            let start = text.len();
            if let Some((_, path)) = self.claims.iter().find(|(custom, _)| custom == name) {
                if let Some(claim) = identity.claims.find(path) {
                    write_claim(&mut text, claim);
                }
            } else if let Some(built_in) = BuiltIn::ALL.get(position) {
                built_in.write(&mut text, identity);
            }
            spans.push((name, start..text.len()));
        }

        // All values share one buffer, which lies next to its reference count, so that a request
        // touches one place in memory to add them.
        let buffer = Bytes::from_owner(SmallVec::<[u8; 128]>::from_slice(text.as_bytes()));
        let mut headers = IdentityHeaders::new();
        for (name, span) in spans {
            if !span.is_empty()
                && let Ok(value) = HeaderValue::from_maybe_shared(buffer.slice(span))
            {
                headers.push((name.clone(), value));
            }
        }
        headers
    }
}

impl BuiltIn {
    fn write(self, out: &mut String, identity: &Identity) {
        match self {
            Self::Subject => write_texts(out, identity.subject.as_slice()),
            Self::Tenant => write_texts(out, &identity.tenants),
            Self::Email => write_texts(out, &identity.emails),
            Self::Scopes => write_joined(out, &identity.scopes, ' ', BETWEEN_SPACES),
            Self::Area => write_texts(out, identity.area.as_slice()),
        }
    }
}

impl Default for Forwarding {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

/// Whether a server could take two lower-case names for the same header.
///
/// CGI and the interfaces that copy it turn punctuation in a header's name into `_`, so
/// `X_Auth.Subject` and `X-Auth-Subject` reach the application as one variable.
pub fn same_header_name(a: &str, b: &str) -> bool {
    let read_alike =
        |(a, b): (u8, u8)| a == b || (!a.is_ascii_alphanumeric() && !b.is_ascii_alphanumeric());
    a.len() == b.len() && a.bytes().zip(b.bytes()).all(read_alike)
}

fn write_claim(out: &mut String, claim: &Claim) {
    let text_or_json = |item: &Claim| item.text().map_or_else(|| item.to_string(), String::from);
    match claim {
        Claim::List(items) => {
            let items: Vec<_> = items.iter().map(text_or_json).collect();
            write_joined(out, &items, ',', BETWEEN_COMMAS);
        }
        Claim::Null | Claim::Bool(_) | Claim::Number(_) | Claim::Text(_) | Claim::Object(_) => {
            write_joined(out, &[text_or_json(claim)], ',', ALONE);
        }
    }
}

/// Writes one value with its commas as they are, or several values between commas.
fn write_texts(out: &mut String, items: &[Text]) {
    let encoded = if items.len() == 1 { ALONE } else { BETWEEN_COMMAS };
    write_joined(out, items, ',', encoded);
}

fn write_joined(
    out: &mut String,
    items: &[impl AsRef<str>],
    separator: char,
    encoded: &'static AsciiSet,
) {
    for (position, item) in items.iter().map(AsRef::as_ref).enumerate() {
        if position > 0 {
            out.push(separator);
        }
        // HTTP drops spaces around a value, which would turn " admin" into "admin".
        let is_padded = item.starts_with(' ') || item.ends_with(' ');
        for piece in utf8_percent_encode(item, encoded) {
            if is_padded {
                out.push_str(&piece.replace(' ', "%20"));
            } else {
                out.push_str(piece);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_are_encoded_so_that_they_read_back_whole() {
        let cases = [
            (json!("Site Ops, East"), "Site Ops, East"),
            (json!("é\r\n100%"), "%C3%A9%0D%0A100%25"),
            (json!(" admin"), "%20admin"),
            (json!(["a,b", "c d", 7]), "a%2Cb,c d,7"),
            (json!({"k": [1, "é"]}), r#"{"k":[1,"%C3%A9"]}"#),
        ];
        let name = HeaderName::from_static("x-v");
        let forwarding = Forwarding::new(vec![(name.clone(), ClaimPath::new("v"))]);
        for (value, expected) in cases {
            let headers = forwarding.headers(&Identity::for_test(json!({"v": value})));
            assert_eq!(*headers, [(name.clone(), HeaderValue::from_static(expected))]);
        }
    }

    #[test]
    fn scopes_are_joined_by_spaces() {
        let identity = Identity::for_test(json!({"scope": ["a b", "c,d"]}));
        assert_eq!(Forwarding::default().headers(&identity)[0].1, "a%20b c,d");
    }

    #[test]
    fn every_spelling_of_an_identity_header_is_reserved() {
        let reserves = |name: &str| Forwarding::default().reserves(&name.parse().unwrap());
        assert!(reserves("X_Auth_Subject") && reserves("x.auth-email") && reserves("x-auth-area"));
        assert!(!reserves("x-auth-token") && !reserves("xxauth-subject"));
    }

    #[test]
    fn each_part_of_an_identity_has_its_header() {
        let claims = json!({"sub": "a,b", "tenant": ["c,d", "e"], "email": "f@g", "scope": "h", "area": "i"});
        let headers = Forwarding::default().headers(&Identity::for_test(claims));
        let lines = headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        let expected = [
            ("x-auth-subject", "a,b"),
            ("x-auth-tenant", "c%2Cd,e"),
            ("x-auth-email", "f@g"),
            ("x-auth-scopes", "h"),
            ("x-auth-area", "i"),
        ];
        assert_eq!(Vec::from_iter(lines), expected);
        assert_eq!(Forwarding::default().names(), expected.map(|(name, _)| name));
    }

    #[test]
    fn a_forwarded_claim_replaces_the_built_in_header_of_its_name_even_if_it_is_absent() {
        let tenant = HeaderName::from_static("x-auth-tenant");
        let forwarding = Forwarding::new(vec![(tenant.clone(), ClaimPath::new("org"))]);
        let headers = |claims| forwarding.headers(&Identity::for_test(claims));
        let replaced = headers(json!({"tenant": "a", "org": "b"}));
        assert_eq!(*replaced, [(tenant, HeaderValue::from_static("b"))]);
        assert!(headers(json!({"tenant": "a"})).is_empty());
    }

    #[test]
    fn an_imitation_is_an_identity_header_in_another_spelling() {
        let sent = ["x-auth-subject", "x_auth_subject", "x_other"]
            .map(|name| (HeaderName::from_static(name), HeaderValue::from_static("")));
        let headers = HeaderMap::from_iter(sent);
        let forwarding = Forwarding::default();
        assert_eq!(Vec::from_iter(forwarding.imitations(&headers)), ["x_auth_subject"]);
    }
}
