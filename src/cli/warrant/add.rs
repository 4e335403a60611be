//! `bailiff warrant add` issues warrants from flags or from a file.
//!
//! What a warrant revokes cannot be brought back, so this command guards against mistakes:
//!
//! - Every warrant is checked before the first one is issued.
//! - A broad warrant, or a value that looks mistyped, needs a person's agreement or `--yes`.
//! - Changing the conditions of an earlier warrant, or weakening it, needs `--replace`. This guard
//!   works only if the caller is allowed to read the earlier warrant.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Deserialize;
use serde_json::Value;

use super::conditions::Conditions;
use super::format::{format_conditions, format_expiry};
use super::scope::Scope;
use crate::api_types::Moment;
use crate::api_types::warrants::{IssueReply, NewWarrant, Warrant};
use crate::cli::client::{Client, Error, Verbatim};
use crate::cli::connection::Connection;
use crate::cli::failure::Failure;
use crate::cli::output::{eprint_line, optional_cell, print_line};
use crate::cli::propagation::{self, WaitFlag};
use crate::cli::{input, parsers};
use crate::config::{scalars, warrants};
use crate::policy::time::Time;
use crate::policy::warrant::{Action, Predicate, TokenField};
use crate::state::system_time;

#[derive(Args)]
pub struct Add {
    /// A name to lift it by
    #[arg(value_parser = parsers::path_segment, required_unless_present = "file")]
    id: Option<String>,
    /// A warrant, or a whole warrant file, in YAML or JSON; `-` is standard input
    #[arg(short, long, conflicts_with = "Conditions")]
    file: Option<PathBuf>,
    /// Stop the token for good, refuse only the request, or only count it [default: revoke]
    #[arg(long, value_parser = ["revoke", "deny", "log"])]
    action: Option<String>,
    /// When it lifts itself: a time, or a duration from now
    #[arg(long, value_name = "WHEN", value_parser = parsers::future_time)]
    expires: Option<Time>,
    /// Why, for whoever finds it later
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    wait: WaitFlag,
    /// Take the place of a warrant with this id and other conditions
    #[arg(long)]
    replace: bool,
    /// Don't ask before a broad warrant, or about a value that looks mistyped
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    conditions: Conditions,
}

pub(super) async fn run(add: &Add, connection: &Connection) -> Result<(), Failure> {
    let client = connection.client()?;
    let drafts = add.drafts()?;
    add.check_all(&client, &drafts).await?;

    for (index, draft) in drafts.iter().enumerate() {
        let mut request = client.post(add.scope.warrant_route(&id_of(draft)?), draft);
        // Gates apply changes in order, so a gate that confirms the last warrant has them all.
        if let Some(timeout) = add.wait.timeout
            && index + 1 == drafts.len()
        {
            request = request.wait_for_gates(timeout);
        }
        let reply: Verbatim<IssueReply> = request.send().await?;
        let issued = as_draft(&reply.typed.warrant);
        connection.print(&reply.json, || print_line(&format!("Issued {}.", add.describe(&issued))));
        if let Some(gates) = &reply.typed.gates {
            propagation::report(gates, connection)?;
        }
    }
    Ok(())
}

impl Add {
    /// Returns the warrants to issue. `--action`, `--expires` and `--reason` override a file.
    fn drafts(&self) -> Result<Vec<NewWarrant>, Failure> {
        let mut drafts = match &self.file {
            Some(file) => read_file(file, self.id.as_deref())?,
            None => vec![self.draft_from_flags()?],
        };
        for draft in &mut drafts {
            if let Some(id) = &self.id
                && draft.id != self.id
            {
                let in_file = optional_cell(draft.id.as_deref());
                return Err(Failure::new(format!("the file names `{in_file}`, and not `{id}`")));
            }
            if let Some(action) = &self.action {
                draft.action = Some(action.clone());
            }
            if let Some(expires) = self.expires {
                draft.expires = Some(expires.into());
            }
            if let Some(reason) = &self.reason {
                draft.reason = Some(reason.as_str().into());
            }
        }
        Ok(drafts)
    }

    fn draft_from_flags(&self) -> Result<NewWarrant, Failure> {
        let conditions = self.conditions.to_match();
        if conditions.is_empty() {
            return Err(Failure::new(
                "there is no condition; give one such as --subject, or --everything",
            ));
        }
        Ok(NewWarrant {
            id: self.id.clone(),
            conditions: conditions.into(),
            ..NewWarrant::default()
        })
    }

    async fn check_all(&self, client: &Client, drafts: &[NewWarrant]) -> Result<(), Failure> {
        let mut ids = BTreeSet::new();
        let mut concerns = Vec::new();
        for draft in drafts {
            let id = id_of(draft)?;
            concerns.extend(self.validate(draft)?);
            if !self.replace {
                self.check_against_earlier(client, &id, draft).await?;
            }
            if !ids.insert(id.clone()) {
                return Err(Failure::new(format!("the id `{id}` is given twice")));
            }
        }
        if !concerns.is_empty() && !self.yes {
            for concern in &concerns {
                eprint_line(concern);
            }
            input::confirm()?;
        }
        Ok(())
    }

    /// Parses the draft as the authority will. Returns what a person should agree to first.
    fn validate(&self, draft: &NewWarrant) -> Result<Vec<String>, Failure> {
        let (warrant, warnings) = warrants::parse_one(&serde_json::to_string(draft)?)
            .map_err(|problem| Failure::new(problem.cause))?;
        if !warrant.in_force(system_time()) {
            return Err(Failure::new(format!("`{}` has already expired", warrant.id)));
        }
        let mut concerns = Vec::new();
        // A file may hold an odd value only in quotes, and the quotes say that the value is meant.
        if self.file.is_none() {
            for warning in warnings {
                concerns.push(format!("This may match nothing: {}.", warning.cause));
            }
        }
        if warrant.action != Action::Log && !names_its_target(&warrant.predicate) {
            concerns.push(format!(
                "This is a broad warrant, which names no subject, email, token or session: {}.",
                self.describe(draft)
            ));
            if warrant.action == Action::Revoke {
                let advice = "What it catches stays revoked after it is lifted; --action deny can be undone.";
                concerns.push(advice.into());
            }
        }
        Ok(concerns)
    }

    /// The authority replaces a warrant that has the same id, which would silently lift it.
    async fn check_against_earlier(
        &self,
        client: &Client,
        id: &str,
        draft: &NewWarrant,
    ) -> Result<(), Failure> {
        let earlier = match client.get(self.scope.warrant_route(id)).send::<Warrant>().await {
            Ok(earlier) => as_draft(&earlier),
            Err(error) if error.is_transient() => return Err(error.into()),
            // There is no such warrant, or the caller may issue warrants but not read them.
            Err(Error::Refused { .. }) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if earlier.conditions != draft.conditions {
            return Err(Failure::new(format!(
                "`{id}` is in force already, for {}; choose another id, or add --replace",
                format_conditions(&earlier.conditions)
            )));
        }
        if action_of(draft) < action_of(&earlier) || expiry_of(draft) < expiry_of(&earlier) {
            return Err(Failure::new(format!(
                "that would weaken {}; choose another id, or add --replace",
                self.describe(&earlier)
            )));
        }
        Ok(())
    }

    /// Returns a phrase like "`laptop`, to revoke subject=alice until it is lifted".
    fn describe(&self, warrant: &NewWarrant) -> String {
        let id = optional_cell(warrant.id.as_deref());
        let action = warrant.action.as_deref().unwrap_or("revoke");
        let conditions = format_conditions(&warrant.conditions);
        let tenant = match &self.scope.tenant {
            Some(tenant) => format!(" in tenant {tenant}"),
            None => String::new(),
        };
        let end = format_expiry(warrant.expires.as_ref(), "it is lifted");
        format!("`{id}`, to {action} {conditions}{tenant} until {end}")
    }
}

/// Reads a warrant file, or one bare warrant. `default_id` is for a bare warrant that has no id.
fn read_file(file: &Path, default_id: Option<&str>) -> Result<Vec<NewWarrant>, Failure> {
    let written = warrants::as_json(&input::read_text(file)?, default_id)
        .map_err(|problem| problem.in_file(input::display_name(file)))?;
    written.iter().map(draft_from_json).collect()
}

/// serde skips a key that [`NewWarrant`] lacks. A warrant without one of its keys may catch more
/// than was meant, so that is an error here.
fn draft_from_json(written: &Value) -> Result<NewWarrant, Failure> {
    let draft = NewWarrant::deserialize(written)?;
    let sent = serde_json::to_value(&draft)?;
    for (key, value) in written.as_object().into_iter().flatten() {
        if !value.is_null() && sent.get(key) != Some(value) {
            return Err(Failure::new(format!("this command cannot send a warrant's `{key}`")));
        }
    }
    Ok(draft)
}

/// Returns the parts of an issued warrant that this command compares and describes.
fn as_draft(warrant: &Warrant) -> NewWarrant {
    NewWarrant {
        id: Some(warrant.id.clone()),
        conditions: warrant.conditions.clone(),
        action: Some(warrant.action.clone()),
        expires: warrant.expires(),
        reason: None,
    }
}

fn id_of(draft: &NewWarrant) -> Result<String, Failure> {
    let id = draft.id.as_deref().unwrap_or_default();
    parsers::path_segment(id).map_err(|cause| Failure::new(format!("the id `{id}`: {cause}")))
}

fn action_of(draft: &NewWarrant) -> Action {
    let action = draft.action.as_deref().and_then(|name| warrants::action(name).ok());
    action.unwrap_or(Action::Revoke)
}

/// Returns [`Time::MAX`] for a warrant that never expires.
fn expiry_of(draft: &NewWarrant) -> Time {
    let text = draft.expires.as_ref().map(Moment::to_string);
    text.and_then(|text| scalars::expiry(&text).ok()).unwrap_or(Time::MAX)
}

/// Whether the predicate can match only the subjects, emails, tokens or sessions that it names. A
/// warrant with any other predicate is broad.
fn names_its_target(predicate: &Predicate) -> bool {
    match predicate {
        Predicate::Field(field, _) => {
            matches!(
                field,
                TokenField::Subject | TokenField::Email | TokenField::TokenId | TokenField::Session
            )
        }
        Predicate::All(parts) => parts.iter().any(names_its_target),
        Predicate::Any(parts) => parts.iter().all(names_its_target),
        // Any other kind of condition counts as broad, so the command asks before it goes ahead.
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_key_that_the_request_lacks_is_not_dropped_silently() {
        let known = json!({"id": "w", "match": {"subject": "a"}, "action": "deny", "reason": null});
        assert!(draft_from_json(&known).is_ok());
        let unknown = json!({"id": "w", "match": {"subject": "a"}, "only_on": "monday"});
        let failure = draft_from_json(&unknown).err().unwrap();
        assert_eq!(failure.causes(), ["this command cannot send a warrant's `only_on`"]);
    }
}
