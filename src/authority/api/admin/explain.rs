//! Serves `/v1/explain`: what a gate with this process's config would decide about a request.

use std::net::{IpAddr, Ipv4Addr};

use http::{Method, Uri};

use crate::api_types::explain::{ExplainReply, ExplainRequest, Refusal};
use crate::authority::api::access::{AfterCommit, Authorized};
use crate::authority::api::{Call, Input, Output};
use crate::authority::token::Caller;
use crate::authority::{Error, Result, TxContext, fleet};
use crate::config::scalars;
use crate::config::text::unwrap_pasted;
use crate::gate;
use crate::gate::checks::Lists;
use crate::gate::explain::ExaminedToken;

pub fn explain(_: &mut TxContext<'_, '_>, _: &mut Caller, call: &Call) -> Result<AfterCommit> {
    let request = read_request(&call.input)?;
    Ok(AfterCommit::new(|authorized| async move {
        Ok(Output::json(run_checks(&authorized, request).await?))
    }))
}

fn read_request(input: &Input) -> Result<ExplainRequest> {
    let request = ExplainRequest {
        method: input.text("method")?,
        path: input.text("path")?,
        ip: input.text("ip")?,
        host: input.text("host")?,
        token: input.text("token")?,
    };
    input.refuse_unread()?;
    Ok(request)
}

async fn run_checks(authorized: &Authorized, request: ExplainRequest) -> Result<ExplainReply> {
    let token = unwrap_pasted(&request.token.unwrap_or_default());
    let token = examine(authorized, &token).await?;
    let method = match &request.method {
        Some(method) => scalars::method(method).map_err(Error::invalid)?,
        None => Method::GET,
    };
    let path = request.path.as_deref().unwrap_or("/");
    let uri: Uri = path.parse().map_err(|_| Error::invalid("`path` is not a path or a URL"))?;
    let client: IpAddr = match &request.ip {
        Some(ip) => ip.parse().map_err(|_| Error::invalid("`ip` is not an address"))?,
        None => Ipv4Addr::LOCALHOST.into(),
    };

    let state = authorized.state();
    let snapshot = state.snapshot.load();
    let request_to_explain = gate::explain::RequestToExplain {
        lists: Lists::of(state, &snapshot),
        interception: None,
        method: &method,
        uri: &uri,
        host: request.host.as_deref(),
        client: client.to_canonical(),
        now: (state.clock)(),
    };
    let explanation = request_to_explain.explain(&token);
    let refusal = explanation.refusal.map(|denial| Refusal {
        status: gate::status(denial.code(), snapshot.rules.revoked_status).as_u16(),
        error: denial.code().name().into(),
        detail: denial.detail(),
    });
    Ok(ExplainReply { allowed: refusal.is_none(), refusal, checks: explanation.checks })
}

/// Verifies the token. If its key is unknown, this fetches the issuer's keys and tries once more.
async fn examine(authorized: &Authorized, token: &str) -> Result<ExaminedToken> {
    let state = authorized.state();
    let verifier = state.snapshot.load().verifier.clone();
    let inspect = |token: String| {
        authorized.read(move |ctx, call| {
            fleet::inspect_token(ctx, &call.authority.startup.issuer, &token)
        })
    };
    let examined = ExaminedToken::new(&verifier, token, (state.clock)(), inspect).await?;
    let Some(fetched) = examined.refetch() else { return Ok(examined) };
    fetched.await;
    ExaminedToken::new(&verifier, token, (state.clock)(), inspect).await
}
