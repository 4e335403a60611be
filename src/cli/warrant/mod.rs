//! `bailiff warrant`.

mod add;
mod conditions;

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::name;
use super::output::{cell, complain, items, say, table, time_cell};
use super::{Failure, Group};
use crate::config::scalars;

#[derive(Subcommand)]
pub enum Command {
    /// Issue a warrant. Every condition must hold; one that is repeated means any of its values
    #[command(after_help = "Examples:\n  \
        bailiff warrant add stolen-laptop --subject alice --issued-before now --wait\n  \
        bailiff warrant add breach --tenant acme --everything --action deny --expires 2h --yes\n  \
        bailiff warrant add --file night-shift.yaml")]
    Add(Box<add::Add>),
    /// List the warrants in force, those in the authority's files too
    #[command(after_help = "Example:\n  bailiff warrant list --tenant acme")]
    List(Scope),
    /// Lift a warrant. Tokens that it has revoked stay revoked
    #[command(after_help = "Example:\n  bailiff warrant lift stolen-laptop --wait")]
    Lift {
        #[arg(value_parser = name)]
        id: String,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        reach: Reach,
    },
}

#[derive(Args)]
pub struct Scope {
    /// Confined to this tenant and its tokens
    #[arg(long, value_name = "NAME", value_parser = name)]
    tenant: Option<String>,
}

#[derive(Args)]
pub struct Reach {
    /// Return once every connected gate has the change, or fail and name those that don't; waits 10s unless told
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "10s")]
    wait: Option<Duration>,
}

pub(super) async fn run(Group { command, connection }: Group<Command>) -> Result<(), Failure> {
    match command {
        Command::Add(arguments) => add::run(&arguments, &connection).await,
        Command::List(scope) => {
            connection.show(&connection.client()?.get(&scope.path("")).send().await?, show);
            Ok(())
        }
        Command::Lift { id, scope, reach } => {
            let lifted =
                connection.client()?.delete(&scope.path(&id)).wait(reach.wait).find().await?;
            let lifted = lifted.ok_or_else(|| {
                Failure::new(match &scope.tenant {
                    Some(tenant) => format!("tenant `{tenant}` has no warrant `{id}`"),
                    None => format!("there is no warrant `{id}`; a tenant's needs --tenant"),
                })
            })?;
            connection.show(&json!({"lifted": id, "gates": lifted["gates"]}), |_| {
                say(&format!("Lifted `{id}`. If it revoked any tokens, they stay revoked."));
            });
            report_reach(&lifted["gates"], connection.json)
        }
    }
}

impl Scope {
    fn path(&self, id: &str) -> String {
        let tenant = self.tenant.as_ref().map(|tenant| format!("tenants/{tenant}/"));
        format!("v1/{}warrants/{id}", tenant.unwrap_or_default()).trim_end_matches('/').into()
    }
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let wait = Some(scalars::positive_duration(text)?).filter(|wait| wait.as_secs_f64() <= 60.0);
    wait.ok_or("the authority waits for at most 60s")
}

/// `gates` is null unless the authority was asked to wait.
fn report_reach(gates: &Value, quiet: bool) -> Result<(), Failure> {
    if !items(&gates["silent"]).is_empty() {
        let names = cell(&gates["silent"]);
        complain(&format!(
            "warning: these gates are out of touch, and may still be serving: {names}"
        ));
    }
    match (gates["confirmed"].as_u64(), items(&gates["missing"]).len() as u64) {
        (Some(0), 0) => complain("warning: no gate is connected to this authority"),
        (Some(count), 0) if !quiet => say(&format!("Confirmed by every connected gate ({count}).")),
        (Some(count), missing @ 1..) => {
            return Err(Failure::new(format!(
                "the change is stored, but {missing} of {} gates did not confirm it: {}",
                count + missing,
                cell(&gates["missing"])
            )));
        }
        _ => {}
    }
    Ok(())
}

fn show(listed: &Value) {
    let warrants = items(&listed["warrants"]);
    if warrants.is_empty() {
        return say("No warrant is in force.");
    }
    let rows = warrants.iter().map(|warrant| {
        [
            cell(&warrant["id"]),
            cell(&warrant["tenant"]),
            cell(&warrant["action"]),
            conditions::summary(&warrant["match"]),
            time_cell(&warrant["expires"], "never"),
            cell(&warrant[if warrant["source"] == "file" { "file" } else { "issued_by" }]),
            cell(&warrant["reason"]),
        ]
    });
    table(["ID", "TENANT", "ACTION", "MATCH", "EXPIRES", "FROM", "REASON"], rows);
    let shown = warrants.iter().filter(|warrant| warrant["source"] == "file").count() as u64;
    if let Some(more @ 1..) = listed["in_files"].as_u64().map(|all| all.saturating_sub(shown)) {
        say(&format!("The files hold {more} more, which have expired or don't fit in this list."));
    }
}
