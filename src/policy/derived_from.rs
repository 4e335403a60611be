//! Reads the claim in which a token of the authority names the tokens that it was made from.
//!
//! A warrant must mean the same for a token and for what was made from it. So warrants see the
//! names in this claim next to the token's own. Routes, identity headers and audit lines never see
//! them, because an inherited name must not grant anything.
//!
//! Any issuer can write this claim, so it is read only from the authority's own tokens.

use super::claim::{Claim, Claims, Text};
use super::email::{domain_of, fold_email};
use super::revocation::RevocationId;
use super::warrant::TokenField;

/// The name of the claim. Its value is an object whose members are lists of text.
pub const CLAIM: &str = "derived_from";

/// The names of a derived token and of its sources. The lists are joined once for each token, so
/// that a request reads one slice.
#[derive(Debug)]
pub(super) struct DerivedFrom {
    /// For each field, the token's own values and then those of its sources.
    fields: [Box<[Text]>; TokenField::ALL.len()],
    /// The revocation ids of the outside tokens among the sources.
    pub revocation_ids: Box<[RevocationId]>,
}

impl DerivedFrom {
    /// Returns `None` if the token does not have the claim.
    pub fn read<'a>(
        claims: &Claims,
        own_values: impl Fn(TokenField) -> &'a [Text],
    ) -> Option<Self> {
        let sources = claims.get(CLAIM)?.object()?;
        let fields = TokenField::ALL.map(|field| {
            let mut values = own_values(field).to_vec();
            for inherited in inherited_values(sources, field) {
                if !values.contains(&inherited) {
                    values.push(inherited);
                }
            }
            values.into_boxed_slice()
        });
        let revocation_ids = member(sources, "rid").filter_map(|id| id.parse().ok()).collect();
        Some(Self { fields, revocation_ids })
    }

    pub fn field(&self, field: TokenField) -> &[Text] {
        &self.fields[field as usize]
    }
}

fn inherited_values(sources: &Claims, field: TokenField) -> Vec<Text> {
    let as_written = |name| member(sources, name).map(Text::from).collect();
    match field {
        TokenField::Issuer => as_written("iss"),
        TokenField::Subject => as_written("sub"),
        TokenField::Tenant => as_written("tenant"),
        TokenField::Session => as_written("sid"),
        TokenField::TokenId => as_written("jti"),
        TokenField::Email => {
            member(sources, "email").map(|email| fold_email(email).into()).collect()
        }
        TokenField::EmailDomain => member(sources, "email").filter_map(domain_of).collect(),
        // A scope says what a token may do, and not whose token it is.
        TokenField::Scope => Vec::new(),
    }
}

fn member<'a>(sources: &'a Claims, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    sources.get(name).into_iter().flat_map(Claim::values)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::policy::identity::Identity;

    fn claims() -> Value {
        json!({
            "iss": "authority", "sub": "job", "email": "Job@Own.Example", "sid": "lease",
            "jti": "new", "scope": "read",
            "derived_from": {
                "iss": ["idp"], "sub": ["alice", "job"], "tenant": ["acme"],
                "email": ["Alice@Corp.Example"], "sid": ["login"], "jti": ["old"],
                "scope": ["admin"],
            },
        })
    }

    fn fields(identity: &Identity) -> Vec<String> {
        let line =
            |field: TokenField| format!("{} {}", field.name(), identity.field(field).join("|"));
        TokenField::ALL.map(line).into()
    }

    #[test]
    fn warrants_see_a_tokens_own_names_and_then_those_of_its_sources() {
        let identity = Identity::own_for_test(claims());
        let expected = [
            "subject job|alice",
            "tenant acme",
            "email job@own.example|alice@corp.example",
            "email_domain own.example|corp.example",
            "issuer authority|idp",
            "token_id new|old",
            "session lease|login",
            "scope read",
        ];
        assert_eq!(fields(&identity), expected);
        assert_eq!(identity.emails.join("|"), "Job@Own.Example");
        assert!(identity.tenants.is_empty());
    }

    #[test]
    fn the_claim_means_nothing_in_an_outside_token_or_in_another_shape() {
        let mut plain = claims();
        plain[CLAIM] = Value::Null;
        let expected = fields(&Identity::own_for_test(plain.clone()));
        assert_eq!(fields(&Identity::for_test(claims())), expected);
        for shape in [json!("alice"), json!([{"sub": "alice"}]), json!({"sub": {}, "rid": ["x"]})] {
            plain[CLAIM] = shape;
            assert_eq!(fields(&Identity::own_for_test(plain.clone())), expected);
        }
    }

    #[test]
    fn the_copies_of_inherited_names_count_towards_the_weight() {
        let claims = json!({"sub": "s".repeat(1000), CLAIM: {"sub": ["t".repeat(1000)]}});
        let outside = Identity::for_test(claims.clone()).weight();
        assert!(Identity::own_for_test(claims).weight() >= outside + 2000);
    }
}
