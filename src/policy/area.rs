//! Decides how a session may move between areas.
//!
//! The areas form a state machine. A session enters the next area by exchanging its token.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::claim::{ClaimPath, Claims};
use super::route::Route;
use super::time::Time;
use super::values::Values;

/// All declared areas, by name.
#[derive(Clone, Debug, PartialEq)]
pub struct Areas {
    pub areas: BTreeMap<String, Area>,
    /// The area that a login and a refresh lead to, or `None` if there are no areas.
    pub entry: Option<String>,
    /// Whether entering an area revokes the session's tokens for the previous area.
    pub exclusive: bool,
}

/// What a session needs to enter an area, and what it gets there.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Area {
    /// The areas that a session may enter from this area.
    pub to: Values,
    pub ttl: Option<Duration>,
    /// The scopes of a token in this area, or `None` for the session's own scopes.
    pub scopes: Option<Values>,
    /// Each of these claims needs one of its listed values.
    pub claims: Vec<(ClaimPath, Values)>,
    /// The `amr` claim must list all of these authentication methods.
    pub methods: Values,
    /// The `auth_time` claim must be no older than this.
    pub auth_within: Option<Duration>,
}

/// Why a session may not enter an area.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TransitionError {
    #[error("there is no transition from `{from}` to that area")]
    NoTransition { from: String },
    #[error("the area needs another value of the `{0}` claim")]
    Claim(ClaimPath),
    #[error("the area needs a login with `{0}`")]
    Method(String),
    #[error("the area needs a login from the last {} seconds", .0.as_secs())]
    LoginTooOld(Duration),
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
        let is_declared = self.areas.get(from).is_some_and(|area| area.to.contains(to));
        if is_declared && let Some(area) = self.areas.get(to) {
            area.check_entry(claims, now)?;
            return Ok(area);
        }
        Err(TransitionError::NoTransition { from: from.into() })
    }

    /// The entry area and its name.
    pub fn entry(&self) -> Option<(&str, &Area)> {
        let (name, area) = self.areas.get_key_value(self.entry.as_ref()?)?;
        Some((name, area))
    }

    /// Warns of areas that no session can reach, and of routes that need an undeclared area.
    pub fn warnings(&self, routes: &[Route]) -> Vec<String> {
        let mut warnings = Vec::new();
        let reachable = self.reachable();
        for name in self.areas.keys() {
            if !reachable.contains(name.as_str()) {
                warnings.push(format!("the area `{name}` is unreachable from the entry area"));
            }
        }
        for name in routes.iter().filter_map(|route| route.area.as_deref()) {
            if !self.areas.contains_key(name) {
                warnings.push(format!("a route needs the area `{name}`, which is not declared"));
            }
        }
        warnings
    }

    /// The lines of a Mermaid state diagram of the areas.
    pub fn mermaid(&self) -> Vec<String> {
        let mut lines = vec!["stateDiagram-v2".to_owned()];
        if let Some(entry) = &self.entry {
            lines.push(format!("    [*] --> {}", mermaid_id(entry)));
        }
        for (name, area) in &self.areas {
            let id = mermaid_id(name);
            // An area that leads nowhere might appear in no transition, so it is declared.
            if !is_mermaid_id(name) || area.to.is_empty() {
                lines.push(format!("    state \"{}\" as {id}", name.replace('"', "'")));
            }
            for to in area.to.iter() {
                lines.push(format!("    {id} --> {}", mermaid_id(to)));
            }
        }
        lines
    }

    fn reachable(&self) -> BTreeSet<&str> {
        let mut reached = BTreeSet::new();
        let mut pending = Vec::from_iter(self.entry.as_deref());
        while let Some(name) = pending.pop() {
            if reached.insert(name)
                && let Some(area) = self.areas.get(name)
            {
                pending.extend(area.to.iter());
            }
        }
        reached
    }
}

impl Area {
    /// Checks the claims, the authentication methods and the age of the login, in that order.
    pub fn check_entry(&self, claims: &Claims, now: Time) -> Result<(), TransitionError> {
        for (path, allowed) in &self.claims {
            if !claims.values(path).any(|value| allowed.contains(value)) {
                return Err(TransitionError::Claim(path.clone()));
            }
        }
        let used_methods = claims.get("amr");
        for method in self.methods.iter() {
            if !used_methods.is_some_and(|amr| amr.values().any(|used| used == method)) {
                return Err(TransitionError::Method(method.into()));
            }
        }
        if let Some(within) = self.auth_within
            && login_time(claims).is_none_or(|login| now.since(login) > within)
        {
            return Err(TransitionError::LoginTooOld(within));
        }
        Ok(())
    }
}

fn login_time(claims: &Claims) -> Option<Time> {
    let seconds = claims.text("auth_time")?.parse().ok()?;
    Some(Time::from_fractional_seconds(seconds))
}

/// The name itself, or an alias if Mermaid would not accept the name as an id.
fn mermaid_id(name: &str) -> String {
    if is_mermaid_id(name) { name.into() } else { format!("area_{}", hex::encode(name)) }
}

fn is_mermaid_id(name: &str) -> bool {
    const KEYWORDS: [&str; 3] = ["state", "end", "note"];
    name.bytes().all(|byte| byte.is_ascii_alphanumeric()) && !KEYWORDS.contains(&name)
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
            areas().transition(from, to, &claims, Time::from_seconds(100))?;
            Ok(())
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
            Err(TransitionError::LoginTooOld(minute))
        );
        assert_eq!(
            go("billing", "vault", r#"{"amr":"mfa"}"#),
            Err(TransitionError::LoginTooOld(minute))
        );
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
