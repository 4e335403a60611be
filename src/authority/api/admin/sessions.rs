//! Serves `/v1/tenants/:tenant/logout`, with which an operator ends all of a subject's sessions.

use crate::api_types::sessions::{SubjectLogoutReply, SubjectLogoutRequest};
use crate::authority::api::{Call, Output};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, session};

pub fn log_out_subject(ctx: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<Output> {
    let tenant = call.argument(0);
    let request = SubjectLogoutRequest { subject: call.input.required("subject")? };
    let sessions = session::log_out_everywhere(ctx, tenant, &request.subject)?;
    Ok(Output::json(SubjectLogoutReply { sessions }))
}
