//! Rewrites a warrant for gates of release 0.1.0, which refuse every token while they have a
//! warrant that they can't read.
//!
//! The only match key that they lack is `email`. They get conditions on claims in its place.

use serde_json::Value;
use serde_json::value::RawValue;

use crate::authority::fleet::CONNECTED_FOR;
use crate::authority::{Error, Result, TxContext};
use crate::config::authority::AuthorityRules;
use crate::config::warrants;
use crate::policy::claim::ClaimPath;
use crate::policy::email::fold_email;
use crate::policy::values::Values;
use crate::policy::warrant::{Predicate, TokenField};

const MAX_NAMED_GATES: usize = 5;

/// Returns the form for those gates, or `None` if they can read `warrant` as it is.
pub(super) fn readable_form(
    rules: &AuthorityRules,
    warrant: &RawValue,
) -> Result<Option<Box<RawValue>>> {
    let (mut parsed, _) =
        warrants::parse_one(warrant.get()).map_err(|problem| Error::Invalid(problem.cause))?;
    let mut definition: Value = serde_json::from_str(warrant.get()).unwrap_or_default();
    let mut texts = Vec::new();
    collect_texts(&definition["match"], &mut texts);
    if !replace_emails(rules, &mut parsed.predicate, &texts) {
        return Ok(None);
    }
    definition["id"] = (*parsed.id).into();
    definition["action"] = parsed.action.name().into();
    definition["match"] = parsed.predicate.to_match();
    let readable = serde_json::value::to_raw_value(&definition).map_err(Error::broken)?;
    // The new form is nested deeper, which may be past the limit.
    warrants::parse_one(readable.get()).map_err(|problem| Error::Invalid(problem.cause))?;
    Ok(Some(readable))
}

/// Names the connected gates that enforce only the rewritten form, if there are any.
pub(super) fn warning(ctx: &mut TxContext<'_, '_>) -> Result<Option<String>> {
    let connected_since = ctx.now.minus(CONNECTED_FOR);
    let gates = ctx.tx.gates()?;
    let old = gates.iter().filter(|gate| gate.version.is_none() && gate.seen_at > connected_since);
    let names: Vec<_> = old.take(MAX_NAMED_GATES).map(|gate| gate.name.as_str()).collect();
    Ok((!names.is_empty()).then(|| {
        format!(
            "gates of release 0.1.0 ({}) match an email only in lower case, or spelled as \
             given here; upgrade them",
            names.join(", ")
        )
    }))
}

/// Returns whether there was a condition on emails. `texts` has their spellings as written.
fn replace_emails(rules: &AuthorityRules, predicate: &mut Predicate, texts: &[String]) -> bool {
    match predicate {
        Predicate::Field(TokenField::Email, folded) => {
            let written = texts.iter().filter(|text| folded.contains(&fold_email(text)));
            let spellings: Values = folded.iter().chain(written.map(String::as_str)).collect();
            *predicate = in_email_claims(rules, &spellings);
            true
        }
        Predicate::All(parts) | Predicate::Any(parts) => {
            let mut replaced = false;
            for part in parts {
                replaced |= replace_emails(rules, part, texts);
            }
            replaced
        }
        Predicate::Not(inner) => replace_emails(rules, inner, texts),
        Predicate::Everything
        | Predicate::Field(..)
        | Predicate::Claim(..)
        | Predicate::Without(_)
        | Predicate::IssuedBefore(_)
        | Predicate::IssuedAfter(_)
        | Predicate::Ip(_)
        | Predicate::Method(_)
        | Predicate::Path(_)
        | Predicate::OutsideHours(_)
        | Predicate::Status(_) => false,
    }
}

/// Matches the claim that each issuer keeps emails in. For an issuer that uses another claim,
/// `email` may hold anybody's address.
fn in_email_claims(rules: &AuthorityRules, spellings: &Values) -> Predicate {
    let in_claim = |path: ClaimPath| Predicate::Claim(path.into(), spellings.clone());
    let of_issuer = |names: &Values| Predicate::Field(TokenField::Issuer, names.clone());
    let standard = ["email", "/derived_from/email"].map(|name| in_claim(ClaimPath::new(name)));
    let standard = Predicate::Any(standard.into());
    if rules.email_claims.is_empty() {
        return standard;
    }
    let unusual: Values = rules.email_claims.iter().flat_map(|(names, _)| names.iter()).collect();
    let mut alternatives =
        vec![Predicate::All([standard, Predicate::Not(of_issuer(&unusual).into())].into())];
    for (names, path) in &rules.email_claims {
        alternatives.push(Predicate::All([of_issuer(names), in_claim(path.clone())].into()));
    }
    Predicate::Any(alternatives.into())
}

/// Collects every text that could be an email address.
fn collect_texts(value: &Value, texts: &mut Vec<String>) {
    match value {
        Value::String(text) if text.contains('@') => texts.push(text.clone()),
        Value::Array(items) => {
            for item in items {
                collect_texts(item, texts);
            }
        }
        Value::Object(members) => {
            for member in members.values() {
                collect_texts(member, texts);
            }
        }
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {}
    }
}
