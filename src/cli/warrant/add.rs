//! `bailiff warrant add`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::conditions::{Conditions, summary};
use super::{Reach, Scope, report_reach};
use crate::cli::client::{Client, name};
use crate::cli::connection::Connection;
use crate::cli::output::{cell, complain, say, time_cell};
use crate::cli::{Failure, input};
use crate::config::{scalars, warrants};
use crate::policy::time::Time;
use crate::policy::warrant::{Action, Predicate, TokenField};
use crate::state::system_time;

#[derive(Args)]
pub struct Add {
    /// A name to lift it by
    #[arg(value_parser = name, required_unless_present = "file")]
    id: Option<String>,
    /// A warrant, or a whole warrant file, in YAML or JSON; `-` is standard input
    #[arg(short, long, conflicts_with = "Conditions")]
    file: Option<PathBuf>,
    /// Stop the token for good, refuse only the request, or only count it [default: revoke]
    #[arg(long, value_parser = ["revoke", "deny", "log"])]
    action: Option<String>,
    /// When it lifts itself: a time, or a duration from now
    #[arg(long, value_name = "WHEN", value_parser = input::future)]
    expires: Option<Time>,
    /// Why, for whoever finds it later
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    reach: Reach,
    /// Take the place of a warrant with this id and other conditions
    #[arg(long)]
    replace: bool,
    /// Don't ask before a dragnet, or about a value that looks mistyped
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    conditions: Conditions,
}

/// All of the warrants are checked before the first is issued.
pub(super) async fn run(add: &Add, connection: &Connection) -> Result<(), Failure> {
    let (client, drafts) = (connection.client()?, add.drafts()?);
    let (mut ids, mut doubts) = (BTreeSet::new(), Vec::new());
    for draft in &drafts {
        let id = id_of(draft)?;
        doubts.extend(add.doubts(draft)?);
        add.check_place(&client, &id, draft).await?;
        if let Some(id) = ids.replace(id) {
            return Err(Failure::new(format!("the id `{id}` is given twice")));
        }
    }
    if !doubts.is_empty() && !add.yes {
        doubts.iter().for_each(|doubt| complain(doubt));
        input::confirm()?;
    }
    let mut gates = Value::Null;
    for (count, draft) in (1..).zip(&drafts) {
        // A gate that has the last change has those before it.
        let wait = add.reach.wait.filter(|_| count == drafts.len());
        let mut issued =
            client.post(&add.scope.path(&id_of(draft)?), draft).wait(wait).send().await?;
        connection.show(&issued, |issued| say(&format!("Issued {}.", add.sentence(issued))));
        gates = issued["gates"].take();
    }
    report_reach(&gates, connection.json)
}

impl Add {
    fn drafts(&self) -> Result<Vec<Value>, Failure> {
        let mut drafts = match (&self.file, self.conditions.to_match()) {
            (Some(file), _) => warrants::as_json(&input::read(file)?, self.id.as_deref())
                .map_err(|problem| problem.in_file(input::name_of(file)))?,
            (None, conditions) if conditions.is_empty() => {
                return Err(Failure::new(
                    "there is no condition; give one such as --subject, or --everything",
                ));
            }
            (None, conditions) => vec![json!({"id": self.id, "match": conditions})],
        };
        let flags = [
            ("action", json!(self.action)),
            ("expires", json!(self.expires)),
            ("reason", json!(self.reason)),
        ];
        for draft in &mut drafts {
            if let Some(id) = self.id.as_ref().filter(|&id| draft["id"] != **id) {
                return Err(Failure::new(format!(
                    "the file names `{}`, and not `{id}`",
                    cell(&draft["id"])
                )));
            }
            for (key, value) in flags.iter().filter(|(_, value)| !value.is_null()) {
                draft[key] = value.clone();
            }
        }
        Ok(drafts)
    }

    /// What a person should agree to first.
    fn doubts(&self, draft: &Value) -> Result<Vec<String>, Failure> {
        let (warrant, warnings) = warrants::parse_one(&draft.to_string())
            .map_err(|problem| Failure::new(problem.cause))?;
        if !warrant.in_force(system_time()) {
            return Err(Failure::new(format!("`{}` has already expired", warrant.id)));
        }
        // In a file, an odd value only gets this far in quotes, which say that it is meant.
        let odd = warnings.into_iter().filter(|_| self.file.is_none());
        let mut doubts: Vec<_> =
            odd.map(|odd| format!("This may match nothing: {}.", odd.cause)).collect();
        if warrant.action != Action::Log && !names_its_target(&warrant.predicate) {
            doubts.push(format!(
                "This is a dragnet, which names no subject, token or session: {}.",
                self.sentence(draft)
            ));
            if warrant.action == Action::Revoke {
                doubts.push("What it catches stays revoked after it is lifted; --action deny can be undone.".into());
            }
        }
        Ok(doubts)
    }

    /// Reusing an id would quietly lift the earlier warrant. A caller that may not read can't tell.
    async fn check_place(&self, client: &Client, id: &str, draft: &Value) -> Result<(), Failure> {
        if self.replace {
            return Ok(());
        }
        match client.get(&self.scope.path(id)).find().await {
            Ok(Some(earlier)) if earlier["match"] != draft["match"] => Err(Failure::new(format!(
                "`{id}` is in force already, for {}; choose another id, or add --replace",
                summary(&earlier["match"])
            ))),
            Ok(Some(earlier)) if weakens(draft, &earlier) => Err(Failure::new(format!(
                "that would weaken {}; choose another id, or add --replace",
                self.sentence(&earlier)
            ))),
            Err(error) if error.is_passing() => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn sentence(&self, warrant: &Value) -> String {
        let tenant = self.scope.tenant.as_ref().map(|tenant| format!(" in tenant {tenant}"));
        format!(
            "`{}`, to {} {}{} until {}",
            cell(&warrant["id"]),
            warrant["action"].as_str().unwrap_or("revoke"),
            summary(&warrant["match"]),
            tenant.unwrap_or_default(),
            time_cell(&warrant["expires"], "it is lifted"),
        )
    }
}

/// By a milder action or an earlier end.
fn weakens(draft: &Value, earlier: &Value) -> bool {
    let force = |warrant: &Value| {
        let action = warrant["action"].as_str().and_then(|name| warrants::action(name).ok());
        let end = scalars::expiry(&cell(&warrant["expires"])).unwrap_or(Time::MAX);
        (action.unwrap_or(Action::Revoke), end)
    };
    let (new, old) = (force(draft), force(earlier));
    new.0 < old.0 || new.1 < old.1
}

fn id_of(draft: &Value) -> Result<String, Failure> {
    let id = draft["id"].as_str().unwrap_or_default();
    name(id).map_err(|cause| Failure::new(format!("the id `{id}`: {cause}")))
}

fn names_its_target(predicate: &Predicate) -> bool {
    match predicate {
        Predicate::Field(TokenField::Subject | TokenField::TokenId | TokenField::Session, _) => {
            true
        }
        Predicate::All(parts) => parts.iter().any(names_its_target),
        Predicate::Any(parts) => parts.iter().all(names_its_target),
        _ => false,
    }
}
