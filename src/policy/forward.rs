//! The headers that tell the upstream who is calling.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use super::claim::{Claim, ClaimPath, Text};
use super::identity::Identity;

const SUBJECT: HeaderName = HeaderName::from_static("x-auth-subject");
const TENANT: HeaderName = HeaderName::from_static("x-auth-tenant");
const EMAIL: HeaderName = HeaderName::from_static("x-auth-email");
const SCOPES: HeaderName = HeaderName::from_static("x-auth-scopes");
const AREA: HeaderName = HeaderName::from_static("x-auth-area");

const ALONE: &AsciiSet = &CONTROLS.add(b'%');
const BETWEEN_COMMAS: &AsciiSet = &ALONE.add(b',');
const BETWEEN_SPACES: &AsciiSet = &ALONE.add(b' ');

/// Inline, since every request reads them.
pub type IdentityHeaders = SmallVec<[(HeaderName, HeaderValue); 4]>;

/// The identity headers of one configuration: the five built in, and `forward_claims`.
#[derive(Clone, Debug, PartialEq)]
pub struct Forwarding {
    claims: Vec<(HeaderName, ClaimPath)>,
    names: Vec<HeaderName>,
}

impl Forwarding {
    /// An entry named like a built-in header takes its place.
    pub fn new(claims: Vec<(HeaderName, ClaimPath)>) -> Self {
        let mut names = vec![SUBJECT, TENANT, EMAIL, SCOPES, AREA];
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

    /// The headers for an identity. One whose claim is absent is left out.
    pub fn headers(&self, identity: &Identity) -> IdentityHeaders {
        // All values share one buffer, which lies beside its reference count, so that a request
        // touches one place in memory to add them.
        let mut text = String::with_capacity(256);
        let mut spans = SmallVec::<[_; 8]>::new();
        for name in &self.names {
            let start = text.len();
            match self.claims.iter().find(|(custom, _)| custom == name) {
                Some((_, path)) => identity
                    .claims
                    .find(path)
                    .into_iter()
                    .for_each(|claim| write_claim(&mut text, claim)),
                None if name == SUBJECT => one_or_list(&mut text, identity.subject.as_slice()),
                None if name == TENANT => one_or_list(&mut text, &identity.tenants),
                None if name == EMAIL => one_or_list(&mut text, &identity.emails),
                None if name == SCOPES => join(&mut text, &identity.scopes, ' ', BETWEEN_SPACES),
                None => one_or_list(&mut text, identity.area.as_slice()),
            }
            spans.push((name, start..text.len()));
        }
        let text = Bytes::from_owner(SmallVec::<[u8; 128]>::from_slice(text.as_bytes()));
        let present = spans.into_iter().filter(|(_, span)| !span.is_empty());
        present
            .filter_map(|(name, span)| {
                Some((name.clone(), HeaderValue::from_maybe_shared(text.slice(span)).ok()?))
            })
            .collect()
    }
}

impl Default for Forwarding {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

/// CGI and its heirs turn punctuation in a header's name into `_`, so `X_Auth.Subject` and
/// `X-Auth-Subject` reach the application as one variable. Both names are in lower case.
pub fn same_header_name(a: &str, b: &str) -> bool {
    a.len() == b.len()
        && (a.bytes().zip(b.bytes()))
            .all(|(a, b)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric()))
}

fn write_claim(out: &mut String, claim: &Claim) {
    let text = |item: &Claim| item.text().map_or_else(|| item.to_string(), String::from);
    match claim {
        Claim::List(items) => {
            join(out, &items.iter().map(text).collect::<Vec<_>>(), ',', BETWEEN_COMMAS)
        }
        one => join(out, &[text(one)], ',', ALONE),
    }
}

fn one_or_list(out: &mut String, items: &[Text]) {
    join(out, items, ',', if items.len() == 1 { ALONE } else { BETWEEN_COMMAS });
}

fn join(
    joined: &mut String,
    items: &[impl AsRef<str>],
    separator: char,
    encoded: &'static AsciiSet,
) {
    for (at, item) in items.iter().map(AsRef::as_ref).enumerate() {
        if at > 0 {
            joined.push(separator);
        }
        // HTTP drops spaces around a value, which would turn " admin" into "admin".
        let padded = item.starts_with(' ') || item.ends_with(' ');
        for piece in utf8_percent_encode(item, encoded) {
            if padded {
                joined.push_str(&piece.replace(' ', "%20"));
            } else {
                joined.push_str(piece);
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
        let lines = headers.iter().map(|(name, value)| (name.clone(), value.to_str().unwrap()));
        assert_eq!(
            Vec::from_iter(lines),
            [(SUBJECT, "a,b"), (TENANT, "c%2Cd,e"), (EMAIL, "f@g"), (SCOPES, "h"), (AREA, "i")]
        );
        assert_eq!(Forwarding::default().names(), [SUBJECT, TENANT, EMAIL, SCOPES, AREA]);
    }

    #[test]
    fn a_disguise_is_an_identity_header_in_another_spelling() {
        let sent = ["x-auth-subject", "x_auth_subject", "x_other"]
            .map(|name| (HeaderName::from_static(name), HeaderValue::from_static("")));
        let (headers, forwarding) = (HeaderMap::from_iter(sent), Forwarding::default());
        assert_eq!(Vec::from_iter(forwarding.imitations(&headers)), ["x_auth_subject"]);
    }
}
