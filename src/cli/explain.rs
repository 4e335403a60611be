//! `bailiff explain` prints the result of each check for one token and one request.
//!
//! The checks are in [`crate::gate::explain`]. This file gathers the state that a running gate
//! would have: the files, the issuers' keys, the stored interceptions and the authority's feed.
//! It changes none of them.

use std::cell::Cell;
use std::io::Read;
use std::net::IpAddr;

use clap::Args;
use http::{Method, Uri};

use super::config_file::ConfigFile;
use super::failure::Failure;
use super::input::MAX_INPUT_BYTES;
use super::output::{print_line, print_warning};
use crate::api_types::feed::{Message, Resolution};
use crate::config::scalars;
use crate::config::text::{self, unwrap_pasted};
use crate::feed::FeedReader;
use crate::gate::checks::Lists;
use crate::gate::explain::{ExaminedToken, Explanation, RequestToExplain};
use crate::policy::revocation::RevokedTokens;
use crate::policy::time::Time;
use crate::policy::warrant::WarrantSet;
use crate::reload::Loaded;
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

pub(super) async fn run(arguments: Explain) -> Result<(), Failure> {
    let now = arguments.at.unwrap_or_else(system_time);
    let loaded = arguments.file.load(now)?;
    let token = read_token(&arguments.token)?;
    for fetched in loaded.fetch_keys().await {
        if let Err(problem) = fetched {
            print_warning(problem);
        }
    }
    let state_dir = loaded.config().startup.state_dir.clone();
    let store = Store::inspect(Location::Embedded(state_dir)).await?;
    let snapshot = snapshot_with_feed(&loaded).await?;
    let inspect = |token| inspect_opaque_token(&loaded, token, now);
    let token = ExaminedToken::new(&snapshot.verifier, &token, now, inspect).await?;

    // A gate holds every interception in memory. Only this token's interception matters here.
    let mut interception = None;
    let mut intercepted_token = None;
    if let Some(store) = store
        && let Some(identity) = token.identity()
    {
        let id = identity.revocation.id;
        if let Some((warrant, at)) = store.read(move |tx| tx.interception(id)).await?
            && at <= now
        {
            interception = Some((warrant, at));
            intercepted_token = Some((id, identity.expires_at));
        }
    }
    let intercepted = RevokedTokens::new(1, intercepted_token);

    let request = RequestToExplain {
        lists: Lists { snapshot: &snapshot, feed: &loaded.feed, intercepted: &intercepted },
        interception,
        method: &arguments.method,
        uri: &arguments.path,
        host: arguments.host.as_deref(),
        client: arguments.ip.to_canonical(),
        now,
    };
    print_request(&request);
    print_explanation(&request.explain(&token), &snapshot);
    Ok(())
}

fn read_token(argument: &str) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    if argument == "-" {
        std::io::stdin().take(MAX_INPUT_BYTES).read_to_end(&mut bytes)?;
    } else {
        bytes.extend_from_slice(argument.as_bytes());
    }
    let pasted = text::decode(bytes).map_err(|_| Failure::new("the token is not text"))?;
    Ok(unwrap_pasted(&pasted))
}

/// Brings `loaded.feed` up to date, and returns the snapshot with the authority's warrants added.
/// The authority is the one that the gate follows, or the one in the same process, if any.
async fn snapshot_with_feed(loaded: &Loaded) -> Result<Snapshot, Failure> {
    let startup = &loaded.config().startup;
    let authority_warrants = Cell::new(WarrantSet::default());
    let set_warrants = |issued| authority_warrants.set(issued);
    if let Some(follower) = &loaded.follower {
        follower.catch_up(&loaded.feed, set_warrants).await.map_err(|cause| {
            Failure::new(format!("the authority could not be followed: {cause}"))
        })?;
    } else if startup.authority.is_some() {
        if let Some(store) = Store::inspect(crate::authority::location(startup)?).await? {
            let mut reader = FeedReader::new(store, None);
            while loaded.feed.last_heartbeat().is_none() {
                let (messages, _) = reader.next().await?;
                let messages = messages.into_iter().map(Ok);
                loaded.feed.apply(messages, set_warrants).map_err(Failure::new)?;
            }
        } else {
            // The authority has never run, so the gate has missed nothing and counts as fresh.
            loaded.feed.apply([Ok(Message::Heartbeat {})], |_| {}).map_err(Failure::new)?;
        }
    }
    Ok(loaded.snapshot().with_authority_warrants(authority_warrants.take()))
}

/// Asks the authority about an opaque token, without spending one of the token's uses.
async fn inspect_opaque_token(
    loaded: &Loaded,
    token: String,
    now: Time,
) -> Result<Resolution, Failure> {
    match &loaded.follower {
        Some(follower) => follower.inspect(&token).await.map_err(Failure::new),
        None => Ok(crate::authority::inspect_token(loaded.config(), token, now).await?),
    }
}

fn print_request(RequestToExplain { method, uri, client, now, .. }: &RequestToExplain<'_>) {
    print_row("request", &format!("{method} {} from {client} at {now}", uri.path()));
}

fn print_explanation(explanation: &Explanation, snapshot: &Snapshot) {
    for check in &explanation.checks {
        let verdict = if check.passed { "pass" } else { "FAIL" };
        print_row(&check.name, &format!("{verdict}: {}", check.detail));
        for note in &check.notes {
            print_row(&format!("  {}", note.name), &note.text);
        }
    }
    print_line("");
    match &explanation.refusal {
        None => print_line("decision: allowed"),
        Some(denial) => {
            let code = denial.code();
            let status = crate::gate::status(code, snapshot.rules.revoked_status).as_u16();
            print_line(&format!(
                "decision: refused, {status} {}: {}",
                code.name(),
                denial.detail()
            ));
        }
    }
}

fn print_row(name: &str, text: &str) {
    print_line(&format!("{name:<16} {text}"));
}
