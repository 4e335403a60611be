//! `bailiff gates` lists the gates that have reported to the authority.

use super::client::Verbatim;
use super::connection::Connection;
use super::failure::Failure;
use super::output::{optional_cell, print_line, print_table, text_cell, whole_seconds};
use crate::api_types::gates::{Gate, GateList};

pub(super) async fn run(connection: &Connection) -> Result<(), Failure> {
    let list: Verbatim<GateList> = connection.client()?.get("/v1/gates").send().await?;
    connection.print(&list.json, || print_gates(&list.typed.gates));
    Ok(())
}

fn print_gates(gates: &[Gate]) {
    if gates.is_empty() {
        print_line("No gate has reported to this authority.");
        return;
    }
    let rows = gates.iter().map(|gate| {
        let state = if gate.connected { "connected" } else { "silent" };
        [
            text_cell(&gate.name),
            state.into(),
            gate.behind.to_string(),
            whole_seconds(gate.seen_at.as_str()),
            optional_cell(gate.problem.as_deref()),
        ]
    });
    print_table(["NAME", "STATE", "CHANGES BEHIND", "LAST SEEN", "PROBLEM"], rows);
}
