//! Areas: a state machine that a session moves through by exchanging its token.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::claim::{Claim, ClaimPath, Claims};
use super::route::Route;
use super::time::Time;
use super::values::Values;

#[derive(Clone, Debug, PartialEq)]
pub struct Areas {
    pub areas: BTreeMap<String, Area>,
    /// Where a login and a refresh lead. `None` if there are no areas.
    pub entry: Option<String>,
    /// Whether entering an area closes the one before.
    pub exclusive: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Area {
    pub to: Values,
    pub ttl: Option<Duration>,
    /// `None` for the session's own.
    pub scopes: Option<Values>,
    pub claims: Vec<(ClaimPath, Values)>,
    /// Authentication methods, all of which `amr` must list.
    pub methods: Values,
    pub auth_within: Option<Duration>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TransitionError {
    #[error("there is no transition from `{from}` to that area")]
    NoTransition { from: String },
    #[error("the area needs another value of the `{0}` claim")]
    Claim(ClaimPath),
    #[error("the area needs a login with `{0}`")]
    Method(String),
    #[error("the area needs a login from the last {} seconds", .0.as_secs())]
    Stale(Duration),
}

impl Areas {
    /// The area `to`, if a token with these claims may go there from `from`.
    pub fn transition(
        &self,
        from: &str,
        to: &str,
        claims: &Claims,
        now: Time,
    ) -> Result<&Area, TransitionError> {
        let declared = self.areas.get(from).is_some_and(|area| area.to.contains(to));
        let area = self
            .areas
            .get(to)
            .filter(|_| declared)
            .ok_or(TransitionError::NoTransition { from: from.into() })?;
        area.admit(claims, now).map(|()| area)
    }

    pub fn entry(&self) -> Option<(&str, &Area)> {
        self.areas.get_key_value(self.entry.as_ref()?).map(|(name, area)| (name.as_str(), area))
    }

    /// Areas that no session can reach, and routes that ask for one that is not declared.
    pub fn warnings(&self, routes: &[Route]) -> Vec<String> {
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(self.entry.as_deref()));
        while let Some(name) = next.pop() {
            if reached.insert(name) {
                next.extend(self.areas.get(name).into_iter().flat_map(|area| area.to.iter()));
            }
        }
        let unreachable = self.areas.keys().filter(|name| !reached.contains(name.as_str()));
        let unknown = routes
            .iter()
            .filter_map(|route| route.area.as_deref())
            .filter(|name| !self.areas.contains_key(*name));
        (unreachable.map(|name| format!("the area `{name}` is unreachable from the entry area")))
            .chain(
                unknown
                    .map(|name| format!("a route needs the area `{name}`, which is not declared")),
            )
            .collect()
    }

    pub fn mermaid(&self) -> Vec<String> {
        // A name that Mermaid would not take as an id is shown through an alias.
        let plain = |name: &str| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric())
                && !["state", "end", "note"].contains(&name)
        };
        let id = |name: &str| {
            if plain(name) { name.into() } else { format!("area_{}", hex::encode(name)) }
        };
        let mut lines = vec!["stateDiagram-v2".to_owned()];
        lines.extend(self.entry.iter().map(|entry| format!("    [*] --> {}", id(entry))));
        for (name, area) in &self.areas {
            if !plain(name) || area.to.is_empty() {
                lines.push(format!("    state \"{}\" as {}", name.replace('"', "'"), id(name)));
            }
            lines.extend(area.to.iter().map(|to| format!("    {} --> {}", id(name), id(to))));
        }
        lines
    }
}

impl Area {
    pub fn admit(&self, claims: &Claims, now: Time) -> Result<(), TransitionError> {
        let unmet = self
            .claims
            .iter()
            .find(|(path, allowed)| !claims.values(path).any(|value| allowed.contains(value)));
        if let Some((path, _)) = unmet {
            return Err(TransitionError::Claim(path.clone()));
        }
        let used = |method| {
            claims.get("amr").into_iter().flat_map(Claim::values).any(|used| used == method)
        };
        if let Some(method) = self.methods.iter().find(|&method| !used(method)) {
            return Err(TransitionError::Method(method.into()));
        }
        let logged_in = claims
            .text("auth_time")
            .and_then(|seconds| seconds.parse().ok())
            .map(Time::from_fractional_seconds);
        match self.auth_within {
            Some(within) if logged_in.is_none_or(|at| now.since(at) > within) => {
                Err(TransitionError::Stale(within))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn areas() -> Areas {
        let list = |names: &[&str]| names.iter().copied().collect::<Values>();
        let to = |names| Area { to: list(names), ..Area::default() };
        let billing =
            Area { claims: vec![(ClaimPath::new("role"), list(&["finance"]))], ..to(&["vault"]) };
        let vault =
            Area { methods: list(&["mfa"]), auth_within: Some(Duration::from_secs(60)), ..to(&[]) };
        let areas = [
            ("hall", to(&["billing"])),
            ("billing", billing),
            ("vault", vault),
            ("attic", to(&["hall"])),
        ];
        Areas {
            areas: areas.map(|(name, area)| (name.into(), area)).into(),
            entry: Some("hall".into()),
            exclusive: true,
        }
    }

    #[test]
    fn a_transition_must_be_declared_and_its_requirements_met() {
        let go = |from, to, claims: &str| {
            let claims = Claims::parse(claims.as_bytes()).unwrap();
            areas().transition(from, to, &claims, Time::from_seconds(100)).map(drop)
        };
        let minute = Duration::from_secs(60);
        assert_eq!(go("hall", "billing", r#"{"role":["x","finance"]}"#), Ok(()));
        assert_eq!(
            go("hall", "billing", "{}"),
            Err(TransitionError::Claim(ClaimPath::new("role")))
        );
        assert_eq!(
            go("hall", "vault", "{}"),
            Err(TransitionError::NoTransition { from: "hall".into() })
        );
        assert_eq!(go("billing", "vault", r#"{"amr":["pwd","mfa"],"auth_time":40}"#), Ok(()));
        assert_eq!(
            go("billing", "vault", r#"{"amr":["pwd"]}"#),
            Err(TransitionError::Method("mfa".into()))
        );
        assert_eq!(
            go("billing", "vault", r#"{"amr":"mfa","auth_time":39}"#),
            Err(TransitionError::Stale(minute))
        );
        assert_eq!(go("billing", "vault", r#"{"amr":"mfa"}"#), Err(TransitionError::Stale(minute)));
    }

    #[test]
    fn an_area_that_nothing_leads_to_is_reported() {
        assert_eq!(areas().warnings(&[]), ["the area `attic` is unreachable from the entry area"]);
    }

    #[test]
    fn a_route_may_name_only_a_declared_area() {
        let route = |area: &str| Route { area: Some(area.into()), ..Route::new(Vec::new()) };
        let warnings = areas().warnings(&[route("vault"), route("cellar")]);
        assert_eq!(warnings[1..], ["a route needs the area `cellar`, which is not declared"]);
    }

    #[test]
    fn a_login_leads_to_the_entry_area() {
        let areas = areas();
        assert_eq!(areas.entry(), Some(("hall", &areas.areas["hall"])));
    }
}
