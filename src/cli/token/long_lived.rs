//! `bailiff token long-lived` lists who holds tokens that last too long, and can shorten them.

use crate::api_types::Empty;
use crate::api_types::leases::LongLivedReport;
use crate::cli::client::Verbatim;
use crate::cli::connection::Connection;
use crate::cli::failure::Failure;
use crate::cli::output::{
    format_duration, optional_cell, print_line, print_table, text_cell, time_cell,
};

const ROUTE: &str = "/v1/sys/long-lived";

pub(super) async fn run(connection: &Connection, fix: bool) -> Result<(), Failure> {
    let client = connection.client()?;
    let request = if fix { client.post(ROUTE, &Empty {}) } else { client.get(ROUTE) };
    let report: Verbatim<LongLivedReport> = request.send_for_data().await?;
    connection.print(&report.json, || print_report(&report.typed));
    Ok(())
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
