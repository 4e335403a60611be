//! Reads a warrant's `match` into a [`Predicate`].
//!
//! To add a key, add it to [`MatchKey`]. The compiler then asks for its arm in
//! [`Matcher::read_entry`].
//!
//! Invariants:
//!
//! - Only `everything: true` yields [`Predicate::Everything`]. An unknown key, an empty mapping and
//!   an empty list are errors, because the default action of a warrant can't be undone.
//! - A value that was probably damaged by pasting is an error, or a warning if it is in quotes. It
//!   would match nothing, while its author believes that a token is stopped.
//! - A threshold always has a `status` next to it, and is never under `not`. Each threshold of a
//!   warrant has its own slot.
//! - [`MAX_DEPTH`] bounds the nesting, and therefore the recursion of whatever walks a predicate.

use std::ops::RangeInclusive;

use super::fields::{Field, known_keys};
use super::keywords::keywords;
use super::problem::{holds_token, shown};
use super::scalars::{boolean, method, network, number, positive_duration, time};
use super::text::stray_character;
use super::yaml::Style;
use super::{Problem, hours};
use crate::policy::claim::ClaimPath;
use crate::policy::email::{fold_domain, fold_email};
use crate::policy::revocation::RevocationId;
use crate::policy::time::Time;
use crate::policy::values::Values;
use crate::policy::warrant::{Predicate, StatusRule, Threshold, TokenField};

const MAX_DEPTH: usize = 16;
/// The limit for a whole file.
const MAX_WARNINGS: usize = 20;

keywords! {
    /// The keys of a `match`.
    enum MatchKey {
        Subject = "subject",
        Tenant = "tenant",
        Email = "email",
        EmailDomain = "email_domain",
        Issuer = "issuer",
        TokenId = "token_id",
        Session = "session",
        Scope = "scope",
        Claims = "claims",
        WithoutClaim = "without_claim",
        IssuedBefore = "issued_before",
        IssuedAfter = "issued_after",
        Ip = "ip",
        Method = "method",
        Path = "path",
        OutsideHours = "outside_hours",
        Status = "status",
        Threshold = "threshold",
        All = "all",
        Any = "any",
        Not = "not",
        Everything = "everything",
    }
}

known_keys! { struct ThresholdFields { count, within } }

/// Reads the `match` of one warrant, and adds what is suspicious in it to `warnings`.
pub(super) fn read(field: Field<'_>, warnings: &mut Vec<Problem>) -> Result<Predicate, Problem> {
    Matcher { warnings, depth: 0, under_not: false, thresholds: 0 }.read(field)
}

struct Matcher<'w> {
    warnings: &'w mut Vec<Problem>,
    depth: usize,
    /// Whether any enclosing key is `not`.
    under_not: bool,
    /// How many thresholds of this warrant have been read.
    thresholds: u32,
}

impl Matcher<'_> {
    /// Reads one mapping. All of its conditions must hold.
    fn read(&mut self, field: Field<'_>) -> Result<Predicate, Problem> {
        let empty = || field.error("it is empty; write `everything: true` to match every token");
        if field.is_null() {
            return Err(empty());
        }
        if self.depth > MAX_DEPTH {
            return Err(field.error(format!("the nesting is deeper than the limit of {MAX_DEPTH}")));
        }
        let entries = field.entries_by_key(MatchKey::from_name, MatchKey::NAMES)?;
        self.depth += 1;
        let mut conditions = Vec::new();
        for &(key, field) in &entries {
            self.read_entry(key, field, &entries, &mut conditions)?;
        }
        self.depth -= 1;
        if conditions.is_empty() {
            return Err(empty());
        }
        Ok(combine(conditions, Predicate::All))
    }

    /// Adds the conditions of one key to `conditions`. `siblings` is the mapping that holds the
    /// key.
    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn read_entry(
        &mut self,
        key: MatchKey,
        field: Field<'_>,
        siblings: &[(MatchKey, Field<'_>)],
        conditions: &mut Vec<Predicate>,
    ) -> Result<(), Problem> {
        let sibling =
            |wanted| siblings.iter().find(|(key, _)| *key == wanted).map(|&(_, field)| field);
        let condition = match key {
            MatchKey::Subject => self.read_token_field(field, TokenField::Subject)?,
            MatchKey::Tenant => self.read_token_field(field, TokenField::Tenant)?,
            MatchKey::Email => self.read_token_field(field, TokenField::Email)?,
            MatchKey::EmailDomain => self.read_token_field(field, TokenField::EmailDomain)?,
            MatchKey::Issuer => self.read_token_field(field, TokenField::Issuer)?,
            MatchKey::TokenId => self.read_token_field(field, TokenField::TokenId)?,
            MatchKey::Session => self.read_token_field(field, TokenField::Session)?,
            MatchKey::Scope => self.read_token_field(field, TokenField::Scope)?,
            MatchKey::Claims => {
                conditions.extend(self.read_claims(field)?);
                return Ok(());
            }
            MatchKey::WithoutClaim => self.read_without_claim(field)?,
            MatchKey::IssuedBefore => read_times(field, Predicate::IssuedBefore)?,
            MatchKey::IssuedAfter => read_times(field, Predicate::IssuedAfter)?,
            MatchKey::Ip => Predicate::Ip(field.non_empty_list(|item| item.parse(network))?),
            MatchKey::Method => Predicate::Method(field.non_empty_list(|item| item.parse(method))?),
            MatchKey::Path => self.read_paths(field)?,
            MatchKey::OutsideHours => Predicate::OutsideHours(hours::read(field)?.into()),
            MatchKey::Status => self.read_status(field, sibling(MatchKey::Threshold))?,
            MatchKey::Threshold => {
                // A threshold is a part of the `status` condition, and is read with it.
                return match sibling(MatchKey::Status) {
                    Some(_) => Ok(()),
                    None => Err(field.error("this needs a `status` beside it")),
                };
            }
            MatchKey::All => Predicate::All(field.non_empty_list(|item| self.read(item))?),
            MatchKey::Any => Predicate::Any(field.non_empty_list(|item| self.read(item))?),
            MatchKey::Not => self.read_not(field)?,
            MatchKey::Everything => read_everything(field)?,
        };
        conditions.push(condition);
        Ok(())
    }

    fn read_token_field(
        &mut self,
        field: Field<'_>,
        part: TokenField,
    ) -> Result<Predicate, Problem> {
        Ok(Predicate::Field(part, self.read_values(field, Some(part))?))
    }

    fn read_claims(&mut self, field: Field<'_>) -> Result<Vec<Predicate>, Problem> {
        let mut claims = Vec::new();
        for claim in field.entries()? {
            if let Some(stray) = stray_character(claim.key()) {
                return Err(claim.error(format!("the claim's name holds {stray}")));
            }
            let path = ClaimPath::new(claim.key());
            claims.push(Predicate::Claim(path.into(), self.read_values(claim, None)?));
        }
        if claims.is_empty() {
            return Err(field.error("it is empty"));
        }
        Ok(claims)
    }

    fn read_without_claim(&mut self, field: Field<'_>) -> Result<Predicate, Problem> {
        let conditions = field.non_empty_list(|name| {
            let path = ClaimPath::new(self.checked_text(name, None)?);
            Ok(Predicate::Without(path.into()))
        })?;
        Ok(combine(conditions, Predicate::Any))
    }

    fn read_paths(&mut self, field: Field<'_>) -> Result<Predicate, Problem> {
        let patterns = field.non_empty_list(|item| {
            self.checked_text(item, None)?;
            item.parse(str::parse)
        })?;
        Ok(Predicate::Path(patterns))
    }

    fn read_status(
        &mut self,
        field: Field<'_>,
        threshold: Option<Field<'_>>,
    ) -> Result<Predicate, Problem> {
        let codes = field.non_empty_list(|item| item.parse(status_codes))?;
        let threshold = threshold.map(|field| self.read_threshold(field)).transpose()?;
        Ok(Predicate::Status(Box::new(StatusRule { codes, threshold })))
    }

    fn read_threshold(&mut self, field: Field<'_>) -> Result<Threshold, Problem> {
        if self.under_not {
            return Err(field.error("a threshold can't stand under `not`"));
        }
        let fields: ThresholdFields = field.fields()?;
        self.thresholds += 1;
        Ok(Threshold {
            slot: self.thresholds,
            count: fields.count.require()?.parse(number(1..=10_000))?,
            within: fields.within.require()?.parse(positive_duration)?,
        })
    }

    fn read_not(&mut self, field: Field<'_>) -> Result<Predicate, Problem> {
        let was_under_not = self.under_not;
        self.under_not = true;
        let inner = self.read(field)?;
        self.under_not = was_under_not;
        Ok(Predicate::Not(inner.into()))
    }

    /// `part` is what the values are compared with, or `None` for a claim.
    fn read_values(
        &mut self,
        field: Field<'_>,
        part: Option<TokenField>,
    ) -> Result<Values, Problem> {
        field.non_empty_list(|item| {
            let text = self.checked_text(item, part)?;
            match part {
                Some(TokenField::Email) => item.parse(email),
                Some(TokenField::EmailDomain) => item.parse(domain),
                Some(
                    TokenField::Subject
                    | TokenField::Tenant
                    | TokenField::Issuer
                    | TokenField::TokenId
                    | TokenField::Session
                    | TokenField::Scope,
                )
                | None => Ok(text.into()),
            }
        })
    }

    /// Returns the item's text, unless the text is probably a mistake. In quotes, such a text is
    /// taken as written, with a warning, so that a subject that really is odd can still be named.
    fn checked_text<'a>(
        &mut self,
        item: Field<'a>,
        part: Option<TokenField>,
    ) -> Result<&'a str, Problem> {
        let (text, style) = item.styled_text()?;
        if part == Some(TokenField::TokenId)
            && (holds_token(text) || RevocationId::has_prefix(text))
        {
            let cause = "this takes a token's `jti`; a revocation id goes in a revocation file";
            return Err(item.error(cause));
        }
        if let Some(mistake) = probable_mistake(text, style, part) {
            let cause = format!("{} {mistake}", shown(text));
            if style != Style::Quoted {
                return Err(
                    item.error(format!("{cause}. If it is right as it is, put it in quotes"))
                );
            }
            self.warn(item.error(cause));
        } else if text.contains('*') && item.key() != MatchKey::Path.name() {
            // Scopes and roles such as `orders:*` are common, so this is never an error.
            let cause = format!("{} is compared literally: `*` is no wildcard here", shown(text));
            self.warn(item.error(cause));
        }
        Ok(text)
    }

    fn warn(&mut self, warning: Problem) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        }
    }
}

fn read_everything(field: Field<'_>) -> Result<Predicate, Problem> {
    if !field.parse(boolean)? {
        return Err(field.error("this can only be `true`; remove a warrant to lift it"));
    }
    Ok(Predicate::Everything)
}

fn read_times(field: Field<'_>, condition: fn(Time) -> Predicate) -> Result<Predicate, Problem> {
    let conditions = field.non_empty_list(|item| item.parse(time).map(condition))?;
    Ok(combine(conditions, Predicate::Any))
}

/// Joins conditions with `operator`. A single condition needs no operator.
fn combine(conditions: Vec<Predicate>, operator: fn(Box<[Predicate]>) -> Predicate) -> Predicate {
    match <[Predicate; 1]>::try_from(conditions) {
        Ok([only]) => only,
        Err(conditions) => operator(conditions.into()),
    }
}

/// Says what is probably wrong with a value, as the end of a sentence that starts with the value.
fn probable_mistake(text: &str, style: Style, part: Option<TokenField>) -> Option<String> {
    if style == Style::Folded || looks_like_several_values(text, part) {
        return Some("is one value; write several as `[a, b]`".into());
    }
    if let Some(stray) = stray_character(text) {
        return Some(format!("holds {stray}"));
    }
    if text.trim() != text {
        return Some("has a space at one end".into());
    }
    None
}

fn looks_like_several_values(text: &str, part: Option<TokenField>) -> bool {
    if part == Some(TokenField::Scope) && text.trim().contains(' ') {
        return true;
    }
    if text.starts_with('/') {
        return text.contains(", /");
    }
    // A directory name such as `CN=a,O=b` has commas of its own.
    text.contains([',', ';']) && !text.contains('=')
}

/// A domain, a pattern or `Name <address>` would match no token, so each is an error.
fn email(text: &str) -> Result<Box<str>, &'static str> {
    let email = fold_email(text);
    let is_one_address = email.rsplit_once('@').is_some_and(|(local, domain)| {
        !matches!(local, "" | "*")
            && !local.starts_with("mailto:")
            && !domain.is_empty()
            && !domain.contains(['*', '>', ' ', ','])
    });
    if !is_one_address {
        return Err(
            "write one whole address, like `alice@corp.example`; for a domain, use `email_domain`",
        );
    }
    Ok(email)
}

fn domain(text: &str) -> Result<Box<str>, &'static str> {
    let domain = text.strip_prefix("*@").or(text.strip_prefix('@')).unwrap_or(text);
    if domain.is_empty() || domain.starts_with('.') || domain.contains(['@', '*', '/', ' ', ',']) {
        return Err("write one whole domain, like `corp.example`; for one address, use `email`");
    }
    Ok(fold_domain(domain))
}

/// Parses a status such as `404`, or a class such as `4xx`.
fn status_codes(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    const ADVICE: &str =
        "write a status like `404`, a class like `4xx`, or a list like `[401, 403]`";
    let codes = match text.to_ascii_lowercase().strip_suffix("xx") {
        Some(class) => {
            let class: u8 = class.parse().map_err(|_| ADVICE)?;
            let first = u16::from(class) * 100;
            first..=first + 99
        }
        None => {
            let code = text.parse().map_err(|_| ADVICE)?;
            code..=code
        }
    };
    if !(100..600).contains(codes.start()) {
        return Err(ADVICE);
    }
    Ok(codes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::yaml::Source;

    fn parse(text: &str) -> Result<Predicate, Problem> {
        let source = Source::new(text);
        let documents = source.documents(None)?;
        read(Field::new("match", &documents[0]), &mut Vec::new())
    }

    #[test]
    fn only_the_key_everything_matches_every_token() {
        let matches_everything =
            |name: &&&str| matches!(parse(&format!("{name}: true")), Ok(Predicate::Everything));
        let keys: Vec<_> = MatchKey::NAMES.iter().filter(matches_everything).collect();
        assert_eq!(keys, [&"everything"]);
    }

    #[test]
    fn an_email_is_one_whole_address_in_any_case() {
        let Ok(Predicate::Field(TokenField::Email, values)) = parse("email: Al@Corp.Example.")
        else {
            panic!("the address was not read");
        };
        assert!(values.contains("al@corp.example"));
        for text in ["al", "al@", "@corp.example", "*@corp.example", "Al <al@x>", "mailto:al@x"] {
            let problem = parse(&format!("email: '{text}'")).unwrap_err();
            assert!(problem.cause.contains("one whole address"), "{problem:?}");
        }
    }

    #[test]
    fn no_key_accepts_an_empty_value() {
        for name in MatchKey::NAMES {
            for empty in ["", "''", "[]", "{}"] {
                let problem = parse(&format!("{name}: {empty}")).unwrap_err();
                assert!(problem.cause.starts_with(&format!("`{name}`: ")), "{problem:?}");
            }
        }
    }
}
