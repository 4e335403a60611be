//! A warrant's `match`. A value that would quietly match nothing is an error here, because the
//! person who wrote it believes a token is stopped.

use std::ops::RangeInclusive;

use jiff::tz::TimeZone;

use super::Problem;
use super::fields::{Field, Fields};
use super::problem::{holds_token, shown};
use super::scalars::{boolean, method, network, number, positive_duration, time};
use super::text::stray_character;
use super::yaml::Style;
use crate::policy::claim::ClaimPath;
use crate::policy::identity::fold_domain;
use crate::policy::revocation::RevocationId;
use crate::policy::values::Values;
use crate::policy::warrant::{Hours, Predicate, StatusRule, Threshold, TokenField};

const MAX_DEPTH: usize = 16;
const MAX_WARNINGS: usize = 20;
const DAY: u32 = 86_400;

const KEYS: &[&str] = &[
    "subject",
    "tenant",
    "email_domain",
    "issuer",
    "token_id",
    "session",
    "scope",
    "claims",
    "without_claim",
    "issued_before",
    "issued_after",
    "ip",
    "method",
    "path",
    "outside_hours",
    "status",
    "threshold",
    "all",
    "any",
    "not",
    "everything",
];

pub(super) struct Matcher<'w> {
    warnings: &'w mut Vec<Problem>,
    depth: usize,
    negated: bool,
    thresholds: u32,
}

impl<'w> Matcher<'w> {
    pub fn new(warnings: &'w mut Vec<Problem>) -> Self {
        Self { warnings, depth: 0, negated: false, thresholds: 0 }
    }

    pub fn read(&mut self, field: Field<'_>) -> Result<Predicate, Problem> {
        let empty = || field.error("it is empty; write `everything: true` to match every token");
        if field.is_null() {
            return Err(empty());
        }
        if self.depth > MAX_DEPTH {
            return Err(field.error(format!("the nesting is deeper than the limit of {MAX_DEPTH}")));
        }
        let fields = field.fields(KEYS)?;
        self.depth += 1;
        let mut parts = Vec::new();
        for field in fields.iter() {
            match field.key() {
                "threshold" if fields.get("status").is_some() => {}
                "threshold" => return Err(field.error("this needs a `status` beside it")),
                "claims" => parts.extend(self.claims(field)?),
                _ => parts.push(self.part(field, fields)?),
            }
        }
        self.depth -= 1;
        match parts.len() {
            0 | 1 => parts.pop().ok_or_else(empty),
            _ => Ok(Predicate::All(parts.into())),
        }
    }

    fn part(&mut self, field: Field<'_>, beside: Fields<'_>) -> Result<Predicate, Problem> {
        let mut compare = |part| Ok(Predicate::Field(part, self.values(field, Some(part))?));
        let times = || field.each::<_, Vec<_>>(|item| item.parse(time));
        Ok(match field.key() {
            "subject" => compare(TokenField::Subject)?,
            "tenant" => compare(TokenField::Tenant)?,
            "email_domain" => compare(TokenField::EmailDomain)?,
            "issuer" => compare(TokenField::Issuer)?,
            "token_id" => compare(TokenField::TokenId)?,
            "session" => compare(TokenField::Session)?,
            "scope" => compare(TokenField::Scope)?,
            "issued_before" => any_of(times()?.into_iter().map(Predicate::IssuedBefore).collect()),
            "issued_after" => any_of(times()?.into_iter().map(Predicate::IssuedAfter).collect()),
            "without_claim" => any_of(field.each(|name| {
                Ok(Predicate::Without(ClaimPath::new(self.check(name, None)?).into()))
            })?),
            "ip" => Predicate::Ip(field.each(|item| item.parse(network))?),
            "method" => Predicate::Method(field.each(|item| item.parse(method))?),
            "path" => Predicate::Path(field.each(|item| {
                self.check(item, None)?;
                item.parse(str::parse)
            })?),
            "outside_hours" => Predicate::OutsideHours(hours(field)?.into()),
            "status" => Predicate::Status(Box::new(StatusRule {
                codes: field.each(|item| item.parse(status))?,
                threshold: beside.read("threshold", |field| self.threshold(field))?,
            })),
            "all" => Predicate::All(field.each(|item| self.read(item))?),
            "any" => Predicate::Any(field.each(|item| self.read(item))?),
            "not" => {
                let outer = std::mem::replace(&mut self.negated, true);
                let inner = self.read(field)?;
                self.negated = outer;
                Predicate::Not(inner.into())
            }
            _everything if field.parse(boolean)? => Predicate::Everything,
            _ => return Err(field.error("this can only be `true`; remove a warrant to lift it")),
        })
    }

    fn claims(&mut self, field: Field<'_>) -> Result<Vec<Predicate>, Problem> {
        let mut claims = Vec::new();
        for claim in field.entries()? {
            if let Some(stray) = stray_character(claim.key()) {
                return Err(claim.error(format!("the claim's name holds {stray}")));
            }
            claims.push(Predicate::Claim(
                ClaimPath::new(claim.key()).into(),
                self.values(claim, None)?,
            ));
        }
        Some(claims).filter(|claims| !claims.is_empty()).ok_or_else(|| field.error("it is empty"))
    }

    fn values(&mut self, field: Field<'_>, part: Option<TokenField>) -> Result<Values, Problem> {
        field.each(|item| match (self.check(item, part)?, part) {
            (_, Some(TokenField::EmailDomain)) => item.parse(domain),
            (text, _) => Ok(text.into()),
        })
    }

    /// Refuses a doubtful value. In quotes it is taken as written, with a warning, so that a
    /// subject that really is odd can still be named.
    fn check<'a>(&mut self, item: Field<'a>, part: Option<TokenField>) -> Result<&'a str, Problem> {
        let (text, style) = item.styled_text()?;
        if part == Some(TokenField::TokenId)
            && (holds_token(text) || RevocationId::is_meant_by(text))
        {
            return Err(
                item.error("this takes a token's `jti`; a revocation id goes in a revocation file")
            );
        }
        // A directory name such as `CN=a,O=b` has commas of its own.
        let listed = (text.contains([',', ';']) && !text.contains('=') && !text.starts_with('/'))
            || (text.starts_with('/') && text.contains(", /"))
            || (part == Some(TokenField::Scope) && text.trim().contains(' '));
        let doubt = match stray_character(text) {
            _ if style == Style::Folded || listed => {
                "is one value; write several as `[a, b]`".into()
            }
            Some(stray) => format!("holds {stray}"),
            None if text.trim() != text => "has a space at one end".into(),
            None if text.contains('*') && item.key() != "path" => {
                // Scopes and roles such as `orders:*` are common, so this is only ever a warning.
                self.warn(item.error(format!(
                    "{} is compared literally: `*` is no wildcard here",
                    shown(text)
                )));
                return Ok(text);
            }
            None => return Ok(text),
        };
        if style != Style::Quoted {
            return Err(item.error(format!(
                "{} {doubt}. If it is right as it is, put it in quotes",
                shown(text)
            )));
        }
        self.warn(item.error(format!("{} {doubt}", shown(text))));
        Ok(text)
    }

    fn warn(&mut self, warning: Problem) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        }
    }

    fn threshold(&mut self, field: Field<'_>) -> Result<Threshold, Problem> {
        if self.negated {
            return Err(field.error("a threshold can't stand under `not`"));
        }
        let fields = field.fields(&["count", "within"])?;
        self.thresholds += 1;
        Ok(Threshold {
            slot: self.thresholds,
            count: fields.require("count")?.parse(number(1..=10_000))?,
            within: fields.require("within")?.parse(positive_duration)?,
        })
    }
}

fn any_of(parts: Vec<Predicate>) -> Predicate {
    match <[Predicate; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Predicate::Any(parts.into()),
    }
}

fn domain(text: &str) -> Result<Box<str>, &'static str> {
    let domain = text.strip_prefix("*@").or(text.strip_prefix('@')).unwrap_or(text);
    if domain.is_empty() || domain.starts_with('.') || domain.contains(['@', '*', '/', ' ', ',']) {
        return Err(
            "write one whole domain, like `corp.example`; for one address, use `claims: {email: …}`",
        );
    }
    Ok(fold_domain(domain))
}

fn status(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let codes = match text.to_ascii_lowercase().strip_suffix("xx") {
        Some(class) => class
            .parse::<u8>()
            .ok()
            .map(|class| u16::from(class) * 100)
            .map(|first| first..=first + 99),
        None => text.parse().ok().map(|code| code..=code),
    };
    (codes.filter(|codes| (100..600).contains(codes.start())))
        .ok_or("write a status like `404`, a class like `4xx`, or a list like `[401, 403]`")
}

fn hours(field: Field<'_>) -> Result<Hours, Problem> {
    let fields = field.fields(&["days", "from", "to", "timezone"])?;
    let ranges: Option<Vec<_>> = fields.read("days", |list| list.each(|item| item.parse(days)))?;
    let (from, to) = match (fields.get("from"), fields.get("to"), &ranges) {
        (None, None, Some(_)) => (0, DAY),
        _ => (fields.require("from")?.parse(clock)? % DAY, fields.require("to")?.parse(clock)?),
    };
    if from == to {
        return Err(field.error("`from` and `to` are the same; for whole days, give only `days`"));
    }
    let zone = |name| {
        TimeZone::get(name).map_err(|_| "write an IANA time zone, like `Europe/Berlin` or `UTC`")
    };
    Ok(Hours {
        days: std::array::from_fn(|day| {
            ranges.as_ref().is_none_or(|all| all.iter().any(|days| days[day]))
        }),
        from,
        to,
        zone: fields.require("timezone")?.parse(zone)?,
    })
}

/// One day, or a range that may wrap around the week's end.
fn days(text: &str) -> Result<[bool; 7], &'static str> {
    const NAMES: [&str; 7] =
        ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    let day = |name: &str| {
        let name = name.trim().to_ascii_lowercase();
        (NAMES.iter().position(|full| name.len() >= 3 && full.starts_with(&name)))
            .ok_or("write a day like `mon`, or a range like `mon-fri`")
    };
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let (first, last) = (day(first)?, day(last)?);
    Ok(std::array::from_fn(|day| (day + 7 - first) % 7 <= (last + 7 - first) % 7))
}

/// Seconds after midnight.
fn clock(text: &str) -> Result<u32, &'static str> {
    let parts = text.split(':').map(|part| part.parse().ok().filter(|&n| n < 60));
    let seconds = match parts.collect::<Option<Vec<u32>>>().as_deref() {
        Some([hour, minute]) => Some(hour * 3600 + minute * 60),
        Some([hour, minute, second]) => Some(hour * 3600 + minute * 60 + second),
        _ => None,
    };
    seconds.filter(|&seconds| seconds <= DAY).ok_or("write a time of day from `00:00` to `24:00`")
}
