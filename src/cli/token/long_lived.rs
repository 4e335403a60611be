//! `bailiff token long-lived` lists who holds tokens that last too long, and can shorten them.

use crate::api_types::Empty;
use crate::api_types::leases::LongLivedReport;
use crate::cli::client::{Client, Error, Verbatim};
use crate::cli::connection::Connection;
use crate::cli::failure::Failure;
use crate::cli::input;
use crate::cli::output::{
    count_of, eprint_line, format_duration, optional_cell, print_line, print_table, text_cell,
    time_cell,
};

const ROUTE: &str = "/v1/sys/long-lived";

pub(super) async fn run(connection: &Connection, fix: bool, yes: bool) -> Result<(), Failure> {
    let client = connection.client()?;
    if fix && !yes && input::is_interactive() {
        confirm_fix(&client).await?;
    }
    let request = if fix { client.post(ROUTE, &Empty {}) } else { client.get(ROUTE) };
    let report: Verbatim<LongLivedReport> = request.send_for_data().await?;
    connection.print(&report.json, || print_report(&report.typed));
    Ok(())
}

/// Shows how many tokens would be cut, and asks. There is no question if nothing would change.
async fn confirm_fix(client: &Client) -> Result<(), Failure> {
    let tokens = match client.get(ROUTE).send_for_data::<LongLivedReport>().await {
        Ok(report) => {
            let affected = report.holders.iter().filter(|holder| !holder.spared);
            let count = affected.map(|holder| holder.tokens).sum();
            if count == 0 || report.token_lifetime.is_none() {
                return Ok(());
            }
            count_of(count, "token")
        }
        // A caller may be allowed to cut the tokens but not to list them.
        Err(Error::Refused { .. }) => "an unknown number of tokens".into(),
        Err(error) => return Err(error.into()),
    };
    eprint_line(&format!("This cuts {tokens} to `authority.login.token_lifetime`."));
    input::confirm()
}

fn print_report(report: &LongLivedReport) {
    let lifetime = report.token_lifetime.map(format_duration);
    let outcome = match &lifetime {
        Some(lifetime) if report.fixed => format!("cut to {lifetime}"),
        Some(lifetime) => format!("--fix cuts to {lifetime}"),
        None => "spared".into(),
    };
    let rows = report.holders.iter().map(|holder| {
        [
            text_cell(&holder.subject),
            optional_cell(holder.origin.as_deref()),
            holder.tokens.to_string(),
            time_cell(holder.last_expiry.as_ref(), "never"),
            if holder.spared { "spared".into() } else { outcome.clone() },
        ]
    });
    if report.holders.is_empty() {
        print_line("Nobody holds a long-lived token.");
    } else {
        print_table(["SUBJECT", "LOGIN", "TOKENS", "LAST EXPIRY", "POLICY"], rows);
    }
    if lifetime.is_none() {
        print_line(
            "`authority.login.token_lifetime` is not set, so only tokens that never expire count.",
        );
    }
}
