//! Serves `/v1/tenants/:tenant/logout`, with which an operator ends all of a subject's sessions.

use crate::api_types::sessions::{SubjectLogoutReply, SubjectLogoutRequest};
use crate::authority::api::access::AfterCommit;
use crate::authority::api::{Call, Output};
use crate::authority::token::Caller;
use crate::authority::{Result, TxContext, session};

pub fn log_out_subject(
    ctx: &mut TxContext<'_, '_>,
    _: &mut Caller,
    call: &Call,
) -> Result<AfterCommit> {
    let tenant = call.argument(0);
    let request = SubjectLogoutRequest { subject: call.input.required("subject")? };
    let progress = session::log_out_everywhere(ctx, tenant, &request.subject)?;
    Ok(AfterCommit::new(move |authorized| async move {
        let sessions = authorized.ended(progress).await?.sessions;
        Ok(Output::json(SubjectLogoutReply { sessions }))
    }))
}
