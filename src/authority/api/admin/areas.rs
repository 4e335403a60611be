//! Serves `/v1/areas`, which describes the areas in the config and the transitions between them.

use crate::api_types::areas::{Area, AreaList, AreaMode};
use crate::authority::api::{Call, Output};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext};
use crate::policy::area;
use crate::policy::route::Route;
use crate::policy::values::Values;

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let config = &ctx.rules.areas;
    let snapshot = call.authority.state.snapshot.load();
    let routes = &snapshot.rules.routes;
    Ok(Output::json(AreaList {
        mode: if config.exclusive { AreaMode::Exclusive } else { AreaMode::Additive },
        entry: config.entry.clone(),
        areas: config.areas.iter().map(|(name, area)| describe(name, area, routes)).collect(),
        warnings: config.warnings(routes),
    }))
}

fn describe(name: &str, area: &area::Area, routes: &[Route]) -> Area {
    let own_routes = routes.iter().filter(|route| route.area.as_deref() == Some(name));
    Area {
        name: name.into(),
        to: to_list(&area.to),
        ttl: area.ttl.map(|ttl| ttl.as_secs()),
        scopes: area.scopes.as_ref().map(to_list),
        claims: area
            .claims
            .iter()
            .map(|(path, values)| (path.to_string(), to_list(values)))
            .collect(),
        amr: to_list(&area.methods),
        auth_within: area.auth_within.map(|within| within.as_secs()),
        paths: own_routes.flat_map(|route| &route.paths).map(ToString::to_string).collect(),
    }
}

fn to_list(values: &Values) -> Vec<String> {
    values.iter().map(String::from).collect()
}
