//! Who a verified token speaks for.

use smallvec::SmallVec;

use super::address::Networks;
use super::claim::{Claim, ClaimPath, Claims, Text};
use super::revocation::{RevocationId, RevocationKeys};
use super::time::Time;
use super::warrant::{TokenField, TokenTerms};

/// What a token says, in the terms that rules use.
///
/// The gate never takes one of these on its own, only inside the `Verified` that a signature check
/// returns.
#[derive(Debug)]
pub struct Identity {
    pub issuer: Text,
    pub subject: Option<Text>,
    /// Nearly always one, but a provider may send a list.
    pub tenants: Texts,
    pub emails: Texts,
    email_domains: Texts,
    pub scopes: Scopes,
    pub area: Option<Text>,
    pub session: Option<Text>,
    pub token_id: Option<Text>,
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    pub bound_to: Option<Networks>,
    pub revocation: RevocationKeys,
    pub terms: TokenTerms,
    pub claims: Claims,
}

type Texts = SmallVec<[Text; 1]>;
type Scopes = SmallVec<[Text; 4]>;

/// The claims in which an issuer keeps each part of an identity.
#[derive(Clone, Debug, PartialEq)]
pub struct ClaimNames {
    pub subject: ClaimPath,
    pub tenant: ClaimPath,
    pub email: ClaimPath,
    pub audience: ClaimPath,
    pub session: ClaimPath,
    pub token_id: ClaimPath,
    pub scopes: Vec<ClaimPath>,
}

/// The parts of a token that verification has already read and found sound.
pub struct Checked<'a> {
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    pub bound_to: Option<Networks>,
    /// The token less its signature.
    pub signed_part: &'a [u8],
    /// From the authority.
    pub own: bool,
}

impl Default for ClaimNames {
    fn default() -> Self {
        Self {
            subject: ClaimPath::new("sub"),
            tenant: ClaimPath::new("tenant"),
            email: ClaimPath::new("email"),
            audience: ClaimPath::new("aud"),
            session: ClaimPath::new("sid"),
            token_id: ClaimPath::new("jti"),
            scopes: vec![ClaimPath::new("scope"), ClaimPath::new("scp")],
        }
    }
}

impl Identity {
    pub(crate) fn new(claims: Claims, names: &ClaimNames, checked: Checked<'_>) -> Self {
        let issuer = claims.text("iss").unwrap_or_default();
        let one = |path| claims.find(path).and_then(Claim::text).map(Text::from);
        let all = |path| claims.values(path).map(Text::from).collect::<Texts>();
        let token_id =
            claims.find(&names.token_id).and_then(Claim::text).filter(|id| !id.is_empty());
        // Never from `names`: changing the config must not give a revoked token a new name.
        let revocation_id = match claims.text("jti").filter(|jti| !jti.is_empty()) {
            Some(jti) => RevocationId::of_token_id(issuer, jti),
            None => RevocationId::of_signed_part(checked.signed_part),
        };
        let session = claims.text("sid").filter(|_| checked.own);
        let stay = session
            .zip(claims.text("stay"))
            .map(|(session, stay)| RevocationId::of_stay(session, stay));
        let groups = session.map(RevocationId::of_session).into_iter().chain(stay).collect();
        let emails = all(&names.email);
        let mut identity = Self {
            issuer: issuer.into(),
            subject: one(&names.subject),
            tenants: all(&names.tenant),
            email_domains: emails.iter().filter_map(|email| domain_of(email)).collect(),
            emails,
            scopes: scopes(&claims, &names.scopes),
            area: claims.text("area").map(Text::from),
            session: one(&names.session),
            token_id: token_id.map(Text::from),
            issued_at: checked.issued_at,
            expires_at: checked.expires_at,
            bound_to: checked.bound_to,
            revocation: RevocationKeys::new(revocation_id, token_id, groups),
            terms: TokenTerms::default(),
            claims,
        };
        identity.terms = TokenTerms::new(|field| identity.field(field), &identity.claims);
        identity
    }

    /// The identity's values for a field that warrants can name.
    pub fn field(&self, field: TokenField) -> &[Text] {
        match field {
            TokenField::Subject => self.subject.as_slice(),
            TokenField::Tenant => &self.tenants,
            TokenField::EmailDomain => &self.email_domains,
            TokenField::Issuer => std::slice::from_ref(&self.issuer),
            TokenField::TokenId => self.token_id.as_slice(),
            TokenField::Session => self.session.as_slice(),
            TokenField::Scope => &self.scopes,
        }
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.iter().any(|held| **held == *scope)
    }

    /// Roughly the memory held, in bytes.
    pub fn weight(&self) -> usize {
        let copies =
            TokenField::ALL.iter().flat_map(|&field| self.field(field)).chain(&self.emails);
        size_of::<Self>() + self.claims.weight() + copies.map(|text| 40 + text.len()).sum::<usize>()
    }
}

/// A domain in the one spelling that both tokens and warrants are compared in.
pub fn fold_domain(domain: &str) -> Box<str> {
    domain.trim().trim_end_matches('.').to_lowercase().into()
}

fn domain_of(email: &str) -> Option<Text> {
    email.rsplit_once('@').map(|(_, domain)| fold_domain(domain).into())
}

/// A string holds scopes between spaces; a list holds one scope per item.
fn scopes(claims: &Claims, paths: &[ClaimPath]) -> Scopes {
    let mut scopes = Vec::new();
    for claim in paths.iter().filter_map(|path| claims.find(path)) {
        match claim {
            Claim::Text(text) => scopes.extend(text.split(' ')),
            other => scopes.extend(other.values()),
        }
    }
    let mut seen = foldhash::HashSet::with_capacity_and_hasher(scopes.len(), Default::default());
    scopes
        .into_iter()
        .filter(|scope| !scope.is_empty() && seen.insert(*scope))
        .map(Text::from)
        .collect()
}

#[cfg(test)]
impl Identity {
    /// An identity with these claims and no signature behind it.
    pub fn for_test(claims: serde_json::Value) -> Self {
        let json = claims.to_string();
        let seconds = |name| claims[name].as_i64().map(Time::from_seconds);
        let checked = Checked {
            own: false,
            issued_at: seconds("iat"),
            expires_at: seconds("exp").unwrap_or(Time::MAX),
            bound_to: None,
            signed_part: json.as_bytes(),
        };
        Self::new(Claims::parse(json.as_bytes()).unwrap(), &ClaimNames::default(), checked)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn scopes_come_as_a_string_or_a_list_under_either_name() {
        for claims in [
            json!({"scp": "a b"}),
            json!({"scp": ["a", "b"]}),
            json!({"scope": " a  b"}),
            json!({"scope": ["a", "b"], "scp": "b"}),
        ] {
            assert_eq!(Identity::for_test(claims).scopes.join("|"), "a|b");
        }
        assert!(!Identity::for_test(json!({"scope": "ab"})).has_scope("b"));
    }

    #[test]
    fn the_email_domain_follows_the_last_at_sign() {
        let identity = Identity::for_test(json!({"email": "\"a@b\"@Corp.Example"}));
        assert_eq!(identity.field(TokenField::EmailDomain).join("|"), "corp.example");
    }

    #[test]
    fn an_empty_jti_names_no_token() {
        let id = |sub| Identity::for_test(json!({"jti": "", "sub": sub})).revocation.id;
        assert_ne!(id("alice"), id("bob"));
    }
}
