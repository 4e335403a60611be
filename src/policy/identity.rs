//! Reads from a verified token's claims who the token speaks for.

use smallvec::SmallVec;

use super::address::Networks;
use super::claim::{Claim, ClaimPath, Claims, Text};
use super::revocation::{RevocationId, RevocationKeys};
use super::time::Time;
use super::warrant::{TokenField, TokenTerms};

/// What a token says, in the terms that rules use.
///
/// An identity alone proves nothing. The gate takes one only from the `Verified` that a signature
/// check returns. The fields are computed once from `claims`, so that a request with a cached token
/// need not read the claims again.
#[derive(Debug)]
pub struct Identity {
    pub issuer: Text,
    pub subject: Option<Text>,
    /// There is nearly always one tenant, but a provider may send a list.
    pub tenants: Texts,
    pub emails: Texts,
    email_domains: Texts,
    pub scopes: Scopes,
    pub area: Option<Text>,
    pub session: Option<Text>,
    pub token_id: Option<Text>,
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    /// The networks from which the token may be used, or `None` for any.
    pub bound_to: Option<Networks>,
    pub revocation: RevocationKeys,
    pub(super) terms: TokenTerms,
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

/// The parts of a token that verification has already read and checked.
pub struct VerifiedParts<'a> {
    pub issued_at: Option<Time>,
    pub expires_at: Time,
    pub bound_to: Option<Networks>,
    /// The token without its signature.
    pub signed_part: &'a [u8],
    /// Whether Bailiff's own authority issued the token.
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
    pub(crate) fn new(claims: Claims, names: &ClaimNames, checked: VerifiedParts<'_>) -> Self {
        let issuer = claims.text("iss").unwrap_or_default();
        let text_at = |path| claims.find(path).and_then(Claim::text).map(Text::from);
        let texts_at = |path| claims.values(path).map(Text::from).collect::<Texts>();
        let token_id =
            claims.find(&names.token_id).and_then(Claim::text).filter(|id| !id.is_empty());
        // This reads `jti` and not `names.token_id`, because a change to the config must not give
        // a revoked token a new id.
        let revocation_id = match claims.text("jti") {
            Some(jti) if !jti.is_empty() => RevocationId::of_token_id(issuer, jti),
            Some(_) | None => RevocationId::of_signed_part(checked.signed_part),
        };
        // Another issuer's `sid` does not name a session of the authority.
        let groups = if checked.own { revocation_groups(&claims) } else { Box::default() };
        let emails = texts_at(&names.email);
        let mut identity = Self {
            issuer: issuer.into(),
            subject: text_at(&names.subject),
            tenants: texts_at(&names.tenant),
            email_domains: emails.iter().filter_map(|email| domain_of(email)).collect(),
            emails,
            scopes: scopes(&claims, &names.scopes),
            area: claims.text("area").map(Text::from),
            session: text_at(&names.session),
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
        const COPY_OVERHEAD_BYTES: usize = 40;
        let fields = TokenField::ALL.iter().flat_map(|&field| self.field(field));
        let copies: usize =
            fields.chain(&self.emails).map(|text| COPY_OVERHEAD_BYTES + text.len()).sum();
        size_of::<Self>() + self.claims.weight() + copies
    }
}

/// The ids of the session that a token belongs to, and of the session's stay in its current area.
fn revocation_groups(claims: &Claims) -> Box<[RevocationId]> {
    let Some(session) = claims.text("sid") else { return Box::default() };
    let of_session = RevocationId::of_session(session);
    match claims.text("stay") {
        Some(stay) => [of_session, RevocationId::of_stay(session, stay)].into(),
        None => [of_session].into(),
    }
}

/// Converts a domain to the one spelling in which tokens and warrants are compared.
pub fn fold_domain(domain: &str) -> Box<str> {
    domain.trim().trim_end_matches('.').to_lowercase().into()
}

fn domain_of(email: &str) -> Option<Text> {
    email.rsplit_once('@').map(|(_, domain)| fold_domain(domain).into())
}

/// Collects the scopes of all these claims, each once. A string holds scopes between spaces, and a
/// list holds one scope in each item.
fn scopes(claims: &Claims, paths: &[ClaimPath]) -> Scopes {
    let mut scopes = Vec::new();
    for claim in paths.iter().filter_map(|path| claims.find(path)) {
        match claim {
            Claim::Text(text) => scopes.extend(text.split(' ')),
            Claim::Null | Claim::Bool(_) | Claim::Number(_) | Claim::List(_) | Claim::Object(_) => {
                scopes.extend(claim.values())
            }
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
        let checked = VerifiedParts {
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
