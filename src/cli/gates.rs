//! `bailiff gates`.

use super::Failure;
use super::connection::Connection;
use super::output::{cell, items, say, table, time_cell};

pub(super) async fn run(connection: &Connection) -> Result<(), Failure> {
    let listed = connection.client()?.get("v1/gates").send().await?;
    connection.show(&listed, |listed| match items(&listed["gates"]) {
        [] => say("No gate has reported to this authority."),
        gates => table(
            ["NAME", "STATE", "CHANGES BEHIND", "LAST SEEN", "PROBLEM"],
            gates.iter().map(|gate| {
                [
                    cell(&gate["name"]),
                    if gate["connected"] == true { "connected" } else { "silent" }.into(),
                    cell(&gate["behind"]),
                    time_cell(&gate["seen_at"], "-"),
                    cell(&gate["problem"]),
                ]
            }),
        ),
    });
    Ok(())
}
