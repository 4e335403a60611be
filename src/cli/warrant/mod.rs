//! `bailiff warrant` issues, lists and lifts warrants at the authority.

mod add;
mod conditions;
mod format;
mod scope;

use std::time::Duration;

use clap::Subcommand;
use format::{format_conditions, format_expiry};
use scope::Scope;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::{Error, Request, Verbatim};
use super::connection::Connection;
use super::failure::Failure;
use super::output::{json_cell, optional_cell, print_line, print_table, text_cell};
use super::parsers;
use super::propagation::{self, WaitFlag};
use crate::api_types::gates::Propagation;
use crate::api_types::warrants::{Warrant, WarrantList, WarrantSource};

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
        #[arg(value_parser = parsers::path_segment)]
        id: String,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        wait: WaitFlag,
    },
}

/// [`LiftReply`](crate::api_types::warrants::LiftReply), with `gates` kept as it was sent.
#[derive(Deserialize)]
struct VerbatimLiftReply {
    gates: Verbatim<Propagation>,
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    match command {
        Command::Add(arguments) => add::run(&arguments, connection).await,
        Command::List(scope) => list(connection, &scope).await,
        Command::Lift { id, scope, wait } => lift(connection, &scope, &id, wait.timeout).await,
    }
}

async fn list(connection: &Connection, scope: &Scope) -> Result<(), Failure> {
    let list: Verbatim<WarrantList> = connection.client()?.get(scope.list_route()).send().await?;
    connection.print(&list.json, || print_list(&list.typed));
    Ok(())
}

fn print_list(WarrantList { warrants, in_files }: &WarrantList) {
    if warrants.is_empty() {
        print_line("No warrant is in force.");
        return;
    }
    let heading = ["ID", "TENANT", "ACTION", "MATCH", "EXPIRES", "FROM", "REASON"];
    print_table(heading, warrants.iter().map(row));
    let is_in_file = |warrant: &&Warrant| matches!(warrant.source, WarrantSource::File { .. });
    let unlisted = in_files.saturating_sub(warrants.iter().filter(is_in_file).count());
    if unlisted > 0 {
        print_line(&format!(
            "The files hold {unlisted} more, which have expired or don't fit in this list."
        ));
    }
}

fn row(warrant: &Warrant) -> [String; 7] {
    let origin = match &warrant.source {
        WarrantSource::Api { issued_by, .. } => issued_by,
        WarrantSource::File { file, .. } => file,
    };
    let reason = match &warrant.source {
        // The authority stores a reason as it was sent, so the reason may be a list.
        WarrantSource::Api { as_sent, .. } => {
            json_cell(as_sent.get("reason").unwrap_or(&Value::Null))
        }
        WarrantSource::File { reason, .. } => optional_cell(reason.as_deref()),
    };
    [
        text_cell(&warrant.id),
        optional_cell(warrant.tenant()),
        text_cell(&warrant.action),
        format_conditions(&warrant.conditions),
        format_expiry(warrant.expires().as_ref(), "never"),
        text_cell(origin),
        reason,
    ]
}

async fn lift(
    connection: &Connection,
    scope: &Scope,
    id: &str,
    wait: Option<Duration>,
) -> Result<(), Failure> {
    let client = connection.client()?;
    let gates = match send_lift(client.delete(scope.warrant_route(id)), wait).await {
        Err(error) if error.is_not_found() => return Err(no_such_warrant(scope, id)),
        result => result?,
    };
    let json = json!({"lifted": id, "gates": gates.as_ref().map(|gates| &gates.json)});
    connection.print(&json, || {
        print_line(&format!("Lifted `{id}`. If it revoked any tokens, they stay revoked."));
    });
    match gates {
        Some(gates) => propagation::report(&gates.typed, connection),
        None => Ok(()),
    }
}

/// Returns which gates have confirmed the lift, if the authority was asked to wait for them.
async fn send_lift(
    request: Request<'_>,
    wait: Option<Duration>,
) -> Result<Option<Verbatim<Propagation>>, Error> {
    let Some(timeout) = wait else {
        request.send_ignoring_reply().await?;
        return Ok(None);
    };
    let reply: VerbatimLiftReply = request.wait_for_gates(timeout).send().await?;
    Ok(Some(reply.gates))
}

fn no_such_warrant(scope: &Scope, id: &str) -> Failure {
    Failure::new(match &scope.tenant {
        Some(tenant) => format!("tenant `{tenant}` has no warrant `{id}`"),
        None => format!("there is no warrant `{id}`; a tenant's needs --tenant"),
    })
}
