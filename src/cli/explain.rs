//! `bailiff explain`: each check's result, with nothing changed.

use std::io::Read;
use std::net::IpAddr;
use std::process::ExitCode;

use clap::Args;
use http::{Method, Uri};

use super::{ConfigFile, Failure, complain, say};
use crate::api_types::feed::{Message, Resolution};
use crate::config::scalars;
use crate::config::text::{self, unwrap_pasted};
use crate::feed::Reader;
use crate::gate::checks::Lists;
use crate::gate::explain::{ExaminedToken, ExplainRequest};
use crate::policy::revocation::Intercepted;
use crate::policy::time::Time;
use crate::policy::warrant::WarrantIndex;
use crate::reload::{self, Loaded};
use crate::state::{Snapshot, system_time};
use crate::store::{Location, Store};

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    file: ConfigFile,
    /// `-` reads the token from standard input, which keeps it out of the shell's history
    #[arg(long, value_name = "-")]
    token: String,
    #[arg(long, default_value = "GET", value_parser = scalars::method)]
    method: Method,
    #[arg(long, default_value = "/")]
    path: Uri,
    /// For routes that name hosts
    #[arg(long)]
    host: Option<String>,
    /// The client's address
    #[arg(long, default_value = "127.0.0.1")]
    ip: IpAddr,
    /// Decide as of this time: RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = scalars::time)]
    at: Option<Time>,
}

pub(super) async fn run(arguments: Explain) -> Result<ExitCode, Failure> {
    let now = arguments.at.unwrap_or_else(system_time);
    let loaded = reload::load(&arguments.file.config, now).map_err(Failure::of_files)?;
    let token = read_token(&arguments.token)?;
    for problem in loaded.fetch_keys().await.into_iter().filter_map(Result::err) {
        complain(&format!("warning: {problem}"));
    }
    let store =
        Store::inspect(Location::Embedded(loaded.config().startup.state_dir.clone())).await?;
    let snapshot = with_authority(&loaded).await?;
    let token =
        ExaminedToken::new(&snapshot.verifier, &token, now, |token| inspect(&loaded, token, now))
            .await?;
    let key = token.identity().map(|identity| (identity.revocation.id, identity.expires_at));
    let interception = match store.zip(key) {
        Some((store, (id, _))) => store.read(move |tx| tx.interception(id)).await?,
        None => None,
    };
    let interception = interception.filter(|(_, at)| *at <= now);
    let (method, uri, client) = (&arguments.method, &arguments.path, arguments.ip.to_canonical());
    let intercepted = Intercepted::new(1, interception.as_ref().and(key));
    let question = ExplainRequest {
        lists: Lists { snapshot: &snapshot, feed: &loaded.feed, intercepted: &intercepted },
        interception,
        method,
        uri,
        host: arguments.host.as_deref(),
        client,
        now,
    };
    let explanation = question.explain(&token);
    line("request", &format!("{method} {} from {client} at {now}", uri.path()));
    for check in explanation.checks {
        let verdict = if check.passed { "pass" } else { "FAIL" };
        line(check.name, &format!("{verdict}: {}", check.detail));
        check.notes.iter().for_each(|note| line(&format!("  {}", note.name), &note.text));
    }
    say("");
    say(&explanation.refusal.map_or("decision: allowed".into(), |denial| {
        let status = crate::gate::status(denial.code(), snapshot.rules.revoked_status).as_u16();
        format!("decision: refused, {status} {}: {}", denial.code().name(), denial.detail())
    }));
    Ok(ExitCode::SUCCESS)
}

/// The snapshot, with what the authority has issued and revoked, if there is one.
async fn with_authority(loaded: &Loaded) -> Result<Snapshot, Failure> {
    let (startup, issued) =
        (&loaded.config().startup, std::cell::Cell::new(WarrantIndex::default()));
    if let Some(follower) = &loaded.follower {
        let caught_up = follower.catch_up(&loaded.feed, |index| issued.set(index)).await;
        caught_up.map_err(|cause| {
            Failure::new(format!("the authority could not be followed: {cause}"))
        })?;
    } else if startup.authority.is_some()
        && let Some(store) = Store::inspect(crate::authority::location(startup)?).await?
    {
        let mut reader = Reader::new(store, None);
        while loaded.feed.last_heartbeat().is_none() {
            let messages = reader.next().await?.0.into_iter().map(Ok);
            loaded.feed.apply(messages, |index| issued.set(index)).map_err(Failure::new)?;
        }
    } else if startup.authority.is_some() {
        // The authority has never run, so the gate has missed nothing and counts as fresh.
        loaded.feed.apply([Ok(Message::Heartbeat {})], drop).map_err(Failure::new)?;
    }
    let snapshot = loaded.snapshot();
    Ok(Snapshot {
        warrants: WarrantIndex::combined(&snapshot.warrants, &issued.take()),
        ..snapshot
    })
}

/// Asks the authority about an opaque token, without spending one of its uses.
async fn inspect(loaded: &Loaded, token: String, now: Time) -> Result<Resolution, Failure> {
    match &loaded.follower {
        Some(follower) => follower.inspect(&token).await.map_err(Failure::new),
        None => Ok(crate::authority::inspect_token(loaded.config(), token, now).await?),
    }
}

fn line(name: &str, text: &str) {
    say(&format!("{name:<16} {text}"));
}

fn read_token(argument: &str) -> Result<String, Failure> {
    let mut bytes = Vec::from(argument);
    if argument == "-" {
        bytes.clear();
        std::io::stdin().take(1 << 20).read_to_end(&mut bytes)?;
    }
    let pasted = text::decode(bytes).map_err(|_| Failure::new("the token is not text"))?;
    Ok(unwrap_pasted(&pasted))
}
