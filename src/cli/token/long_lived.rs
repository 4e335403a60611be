//! `bailiff token long-lived`.

use serde_json::{Value, json};

use crate::cli::Failure;
use crate::cli::connection::Connection;
use crate::cli::output::{cell, items, say, span, table, time_cell};

const PATH: &str = "v1/sys/long-lived";

pub(super) async fn run(connection: &Connection, fix: bool) -> Result<(), Failure> {
    let client = connection.client()?;
    let call = if fix { client.post(PATH, &json!({})) } else { client.get(PATH) };
    connection.show(&call.send().await?["data"], |found| show(found, fix));
    Ok(())
}

fn show(found: &Value, fixed: bool) {
    let (holders, lifetime) =
        (items(&found["holders"]), found["token_lifetime"].as_u64().map(span));
    let rows = holders.iter().map(|holder| {
        let outcome = match &lifetime {
            Some(lifetime) if holder["spared"] != true && fixed => format!("cut to {lifetime}"),
            Some(lifetime) if holder["spared"] != true => format!("--fix cuts to {lifetime}"),
            _ => "spared".into(),
        };
        let (tokens, ends) = (cell(&holder["tokens"]), time_cell(&holder["last_expiry"], "never"));
        [cell(&holder["subject"]), cell(&holder["origin"]), tokens, ends, outcome]
    });
    if holders.is_empty() {
        say("Nobody holds a long-lived token.");
    } else {
        table(["SUBJECT", "LOGIN", "TOKENS", "LAST EXPIRY", "POLICY"], rows);
    }
    if lifetime.is_none() {
        say("`authority.login.token_lifetime` is not set, so only tokens that never expire count.");
    }
}
