//! Serves `/v1/gates`, which lists the gates and how far each is behind.

use crate::api_types::feed::RUN_SEPARATOR;
use crate::api_types::gates::{Gate, GateList};
use crate::authority::api::{Call, Output};
use crate::authority::fleet::CONNECTED_FOR;
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext};
use crate::store::Log;

pub fn list(ctx: &mut TxContext<'_, '_>, _: &mut Caller, _: &Call) -> Result<Output> {
    let head = ctx.tx.head(Log::Changes)?.position;
    let gates = ctx.tx.gates()?.into_iter().map(|gate| Gate {
        id: gate.id.split(RUN_SEPARATOR).next().unwrap_or_default().into(),
        name: gate.name,
        position: gate.position,
        behind: (head - gate.position).max(0),
        seen_at: gate.seen_at.into(),
        connected: ctx.now.since(gate.seen_at) < CONNECTED_FOR,
        problem: gate.problem,
    });
    Ok(Output::json(GateList { position: head, gates: gates.collect() }))
}
