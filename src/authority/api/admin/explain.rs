//! `/v1/explain`: what a gate with this process's config would make of a token and a request.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::{Method, Uri};
use serde_json::json;

use crate::authority::api::{Call, Output};
use crate::authority::context::TxMode;
use crate::authority::{Error, Result, fleet};
use crate::config::scalars;
use crate::config::text::unwrap_pasted;
use crate::gate::checks::Lists;
use crate::gate::explain::{ExaminedToken, ExplainRequest};

pub async fn explain(call: Arc<Call>) -> Result<Output> {
    call.guarded(|_, _, _| Ok(())).await?;
    let (input, state) = (&call.input, &call.authority.state);
    let method = input.text("method")?.as_deref().map_or(Ok(Method::GET), scalars::method);
    let uri = input.text("path")?.as_deref().unwrap_or("/").parse::<Uri>();
    let client =
        input.text("ip")?.map_or(Ok(Ipv4Addr::LOCALHOST.into()), |ip| ip.parse::<IpAddr>());
    let (host, token) = (input.text("host")?, input.text("token")?.unwrap_or_default());
    input.refuse_unread()?;
    let token = examine(&call, unwrap_pasted(&token)).await?;
    let snapshot = state.snapshot.load();
    let question = ExplainRequest {
        lists: Lists::of(state, &snapshot),
        interception: None,
        method: &method.map_err(Error::invalid)?,
        uri: &uri.map_err(|_| Error::invalid("`path` is not a path or a URL"))?,
        host: host.as_deref(),
        client: client.map_err(|_| Error::invalid("`ip` is not an address"))?.to_canonical(),
        now: (state.clock)(),
    };
    let explanation = question.explain(&token);
    let refusal = explanation.refusal.map(|denial| {
        let status = crate::gate::status(denial.code(), snapshot.rules.revoked_status);
        json!({"status": status.as_u16(), "error": denial.code().name(), "detail": denial.detail()})
    });
    let checks = explanation.checks;
    Ok(Output::json(json!({"allowed": refusal.is_none(), "refusal": refusal, "checks": checks})))
}

async fn examine(call: &Arc<Call>, token: String) -> Result<ExaminedToken> {
    let state = &call.authority.state;
    let verifier = state.snapshot.load().verifier.clone();
    let inspect = |token: String| {
        call.run(TxMode::Reading, move |ctx, call| {
            fleet::inspect_token(ctx, &call.authority.startup.issuer, &token)
        })
    };
    let examined = ExaminedToken::new(&verifier, &token, (state.clock)(), inspect).await?;
    let Some(fetched) = examined.refetch() else { return Ok(examined) };
    fetched.await;
    ExaminedToken::new(&verifier, &token, (state.clock)(), inspect).await
}
