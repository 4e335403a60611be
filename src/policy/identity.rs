//! Reads from a verified token's claims who the token speaks for.

use smallvec::SmallVec;

use super::address::Networks;
use super::claim::{Claim, ClaimPath, Claims, Text};
use super::derived_from::DerivedFrom;
use super::email::{domain_of, fold_email};
use super::revocation::{RevocationId, RevocationKeys};
use super::time::Time;
use super::warrant::{TokenField, TokenTerms};

/// What a token says, in the terms that rules use.
///
/// An identity alone proves nothing. The gate takes one only from the `Verified` that a signature
/// check returns. The fields are computed once from `claims`, so that a request with a cached token
/// need not read the claims again. The public fields hold only the token's own values.
#[derive(Debug)]
pub struct Identity {
    pub issuer: Text,
    pub subject: Option<Text>,
    /// There is nearly always one tenant, but a provider may send a list.
    pub tenants: Texts,
    /// The addresses as the token spells them.
    pub emails: Texts,
    folded_emails: Texts,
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
    derived_from: Option<Box<DerivedFrom>>,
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
    /// `None` if the issuer's tokens are in no area, whatever their claims say.
    pub area: Option<ClaimPath>,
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
            area: None,
        }
    }
}

impl ClaimNames {
    /// The default names, for an issuer that may put its tokens in an area.
    pub fn with_area() -> Self {
        Self { area: Some(ClaimPath::new("area")), ..Self::default() }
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
            folded_emails: emails.iter().map(|email| fold_email(email).into()).collect(),
            emails,
            scopes: scopes(&claims, &names.scopes),
            area: names.area.as_ref().and_then(text_at),
            session: text_at(&names.session),
            token_id: token_id.map(Text::from),
            issued_at: checked.issued_at,
            expires_at: checked.expires_at,
            bound_to: checked.bound_to,
            revocation: RevocationKeys::new(revocation_id, token_id, groups),
            derived_from: None,
            terms: TokenTerms::default(),
            claims,
        };
        if checked.own {
            let own_values = |field| identity.own_values(field);
            identity.derived_from = DerivedFrom::read(&identity.claims, own_values).map(Box::new);
        }
        identity.terms = TokenTerms::new(|field| identity.field(field), &identity.claims);
        identity
    }

    /// The values that a warrant compares for a field: the token's own, and then those of the
    /// tokens that the authority made it from. Nothing may be granted on these values.
    pub fn field(&self, field: TokenField) -> &[Text] {
        match &self.derived_from {
            Some(derived_from) => derived_from.field(field),
            None => self.own_values(field),
        }
    }

    /// The values of a field that only the token's sources have.
    pub fn inherited(&self, field: TokenField) -> &[Text] {
        &self.field(field)[self.own_values(field).len()..]
    }

    /// The revocation ids of the outside tokens that the authority made this token from.
    pub fn inherited_revocation_ids(&self) -> &[RevocationId] {
        self.derived_from.as_ref().map_or(&[], |derived_from| &derived_from.revocation_ids)
    }

    fn own_values(&self, field: TokenField) -> &[Text] {
        match field {
            TokenField::Subject => self.subject.as_slice(),
            TokenField::Tenant => &self.tenants,
            TokenField::Email => &self.folded_emails,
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
        let weigh = |texts: &[Text]| -> usize {
            texts.iter().map(|text| COPY_OVERHEAD_BYTES + text.len()).sum()
        };
        let mut weight = size_of::<Self>() + self.claims.weight() + weigh(&self.emails);
        for field in TokenField::ALL {
            weight += weigh(self.own_values(field));
        }
        if let Some(derived_from) = &self.derived_from {
            weight += size_of::<DerivedFrom>() + size_of_val(&*derived_from.revocation_ids);
            for field in TokenField::ALL {
                weight += weigh(derived_from.field(field));
            }
        }
        weight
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
    /// An outside token's identity with these claims and no signature behind it.
    pub fn for_test(claims: serde_json::Value) -> Self {
        Self::unsigned(&claims, false)
    }

    /// The same for a token of the authority.
    pub fn own_for_test(claims: serde_json::Value) -> Self {
        Self::unsigned(&claims, true)
    }

    fn unsigned(claims: &serde_json::Value, own: bool) -> Self {
        let json = claims.to_string();
        let seconds = |name| claims[name].as_i64().map(Time::from_seconds);
        let checked = VerifiedParts {
            own,
            issued_at: seconds("iat"),
            expires_at: seconds("exp").unwrap_or(Time::MAX),
            bound_to: None,
            signed_part: json.as_bytes(),
        };
        Self::new(Claims::parse(json.as_bytes()).unwrap(), &ClaimNames::with_area(), checked)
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
