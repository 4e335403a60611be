//! `/v1/areas`: the state machine of the config.

use serde_json::{Map, Value, json};

use crate::authority::api::{Call, Output};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext};
use crate::policy::values::Values;

pub fn describe(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let (areas, snapshot) = (&ctx.rules.areas, call.authority.state.snapshot.load());
    let routes = &snapshot.rules.routes;
    let list = |values: &Values| values.iter().collect::<Value>();
    let described = areas.areas.iter().map(|(name, area)| {
        let claims = area.claims.iter().map(|(path, values)| (path.to_string(), list(values)));
        let guarded = routes.iter().filter(|route| route.area.as_deref() == Some(name));
        let paths = guarded.flat_map(|route| &route.paths).map(ToString::to_string);
        json!({
            "name": name,
            "to": list(&area.to),
            "ttl": area.ttl.map(|ttl| ttl.as_secs()),
            "scopes": area.scopes.as_ref().map(list),
            "claims": claims.collect::<Map<_, _>>(),
            "amr": list(&area.methods),
            "auth_within": area.auth_within.map(|within| within.as_secs()),
            "paths": paths.collect::<Value>(),
        })
    });
    Ok(Output::json(json!({
        "mode": if areas.exclusive { "exclusive" } else { "additive" },
        "entry": areas.entry,
        "areas": described.collect::<Value>(),
        "warnings": areas.warnings(routes),
    })))
}
