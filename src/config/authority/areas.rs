//! Reads the authority's areas and the transitions between them.

use std::collections::BTreeMap;

use super::section::AuthorityFields;
use crate::config::fields::{Field, known_keys, suggest};
use crate::config::scalars::whole_seconds;
use crate::config::{Problem, routes};
use crate::policy::area::{Area, Areas};

known_keys! { struct AreaFields { to, ttl, scopes, requires } }
known_keys! { struct RequirementFields { claims, amr, auth_within } }

pub(super) fn read(authority: &AuthorityFields<'_>) -> Result<Areas, Problem> {
    let declared = authority.areas.entries()?;
    let names: Vec<_> = declared.iter().map(|area| area.key()).collect();
    let mut areas = BTreeMap::new();
    for field in declared {
        areas.insert(field.key().to_owned(), read_area(field, &names)?);
    }
    if !areas.is_empty() {
        authority.entry_area.require()?;
    }
    Ok(Areas {
        entry: authority.entry_area.parse(|name| declared_area(name, &names))?,
        exclusive: authority.area_mode.parse(is_exclusive)?.unwrap_or(true),
        areas,
    })
}

fn read_area(field: Field<'_>, names: &[&str]) -> Result<Area, Problem> {
    let fields: AreaFields = field.fields()?;
    let requires: RequirementFields = fields.requires.section()?;
    Ok(Area {
        to: fields.to.list(|item| item.parse(|name| declared_area(name, names)))?,
        ttl: fields.ttl.parse(whole_seconds)?,
        scopes: fields.scopes.read(|field| field.list(Field::text))?,
        claims: requires.claims.read(routes::read_required_claims)?.unwrap_or_default(),
        methods: requires.amr.list(Field::text)?,
        auth_within: requires.auth_within.parse(whole_seconds)?,
    })
}

fn declared_area(name: &str, names: &[&str]) -> Result<String, String> {
    if !names.contains(&name) {
        return Err(format!("there is no such area; {}", suggest(name, names)));
    }
    Ok(name.to_owned())
}

fn is_exclusive(mode: &str) -> Result<bool, &'static str> {
    match mode.to_ascii_lowercase().as_str() {
        "exclusive" => Ok(true),
        "additive" => Ok(false),
        _ => Err("write `exclusive` or `additive`"),
    }
}
