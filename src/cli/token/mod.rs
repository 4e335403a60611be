//! `bailiff token` logs in, and creates, looks up, renews and revokes the authority's own tokens.
//!
//! A token is printed only when it is new, and only if `--out` is not given.

mod create;
mod long_lived;
mod target;

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde::Deserialize;
use serde_json::{Value, json};
use target::{Target, TargetArguments};

use super::client::{Client, Request, Verbatim};
use super::connection::Connection;
use super::failure::Failure;
use super::login::Login;
use super::output::{list_cell, print_lines, print_record, print_table, print_warning};
use super::secret_output::SecretWriter;
use super::{parsers, revoked, zero};
use crate::api_types::Seconds;
use crate::api_types::revocations::RevocationRequest;
use crate::api_types::vault::Auth;
use crate::api_types::vault::policies::{Capabilities, CapabilitiesRequest};
use crate::api_types::vault::tokens::{RenewTokenRequest, TokenInfo, TokenSelector};
use crate::jwt::has_jwt_shape;

#[derive(Subcommand)]
pub enum Command {
    /// Log in, and print the token or save it
    #[command(after_help = "Example:\n  bailiff token login userpass alice --out ~/.bailiff-token")]
    Login {
        #[command(subcommand)]
        method: Login,
        /// Save the token here, readable only by you, and don't print it
        #[arg(long, global = true, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Create a token, as a child of yours
    #[command(
        after_help = "Example:\n  bailiff token create --policy gate --period 24h --orphan --out gate.token"
    )]
    Create(create::Create),
    /// Show a token's policies and lifetime; by default, your own
    #[command(
        after_help = "Examples:\n  bailiff token lookup\n  bailiff token lookup - < found.token"
    )]
    Lookup(TargetArguments),
    /// Extend a token; by default, your own
    #[command(after_help = "Example:\n  bailiff token renew --accessor ACCESSOR --increment 1h")]
    Renew {
        #[command(flatten)]
        target: TargetArguments,
        /// How long it should last from now; the authority may grant less
        #[arg(long, value_name = "DURATION", value_parser = parsers::seconds)]
        increment: Option<u64>,
    },
    /// Revoke a token, its descendants and their leases
    #[command(after_help = "Examples:\n  bailiff token revoke - < leaked.token\n  \
        bailiff token revoke --accessor ACCESSOR")]
    Revoke {
        #[command(flatten)]
        target: TargetArguments,
        /// Your own
        #[arg(long = "self", conflicts_with_all = ["token", "accessor"])]
        #[arg(required_unless_present_any = ["token", "accessor"])]
        own: bool,
        /// Spare its children, which become orphans
        #[arg(long, conflicts_with_all = ["own", "accessor"])]
        orphan: bool,
    },
    /// Show what a token may do at some paths; by default, your own
    #[command(after_help = "Example:\n  bailiff token capabilities warrants/any keys/rotate")]
    Capabilities {
        /// As policies name them: a route less `/v1/`
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<String>,
        /// Another token; `-` reads it from standard input
        #[arg(long)]
        token: Option<String>,
        /// Another token, by its accessor
        #[arg(long, conflicts_with = "token")]
        accessor: Option<String>,
    },
    /// List every service token's accessor
    #[command(after_help = "Example:\n  bailiff token accessors")]
    Accessors,
    /// List who holds tokens that never expire, or that outlast `login.token_lifetime`
    #[command(after_help = "Example:\n  bailiff token long-lived --fix")]
    LongLived {
        /// Cut them to that lifetime, counted from now. Root tokens are spared
        #[arg(long)]
        fix: bool,
        /// Don't ask before --fix at a terminal
        #[arg(short, long)]
        yes: bool,
    },
}

/// Vault's envelope, for a route that creates or renews a token.
#[derive(Deserialize)]
struct AuthEnvelope {
    auth: Option<Verbatim<Auth>>,
}

/// What happens to the children of a token that is revoked.
#[derive(Clone, Copy, PartialEq)]
enum Children {
    Revoke,
    Orphan,
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    match command {
        Command::Login { method, out } => log_in(connection, &method, out.as_deref()).await,
        Command::Create(create) => {
            let client = connection.client()?;
            let request = client.post(create.route(), &create.body());
            let auth = obtain_token(connection, request, create.out.as_deref()).await?;
            create.warn_of_zeros(auth.lease_duration);
            Ok(())
        }
        Command::Lookup(target) => look_up(connection, target).await,
        Command::Renew { target, increment } => renew(connection, target, increment).await,
        Command::Revoke { target, orphan, own: _ } => {
            let children = if orphan { Children::Orphan } else { Children::Revoke };
            let warnings = revoke(&connection.client()?, target.read()?, children).await?;
            revoked::report(connection, "Revoked.", &warnings);
            Ok(())
        }
        Command::Capabilities { paths, token, accessor } => {
            capabilities(connection, TargetArguments { token, accessor }, &paths).await
        }
        Command::Accessors => {
            let accessors = connection.client()?.list("/v1/auth/token/accessors").await?;
            connection.print(&json!(accessors), || print_lines(&accessors));
            Ok(())
        }
        Command::LongLived { fix, yes } => long_lived::run(connection, fix, yes).await,
    }
}

async fn log_in(connection: &Connection, login: &Login, out: Option<&Path>) -> Result<(), Failure> {
    if let Some(out) = out {
        login.check_output_path(out)?;
    }
    let client = connection.anonymous_client()?;
    let request = login.request()?;
    obtain_token(connection, client.post(request.route, &request.body), out).await?;
    Ok(())
}

/// Sends a request that creates a token. Saves the token to `out`, or else prints the token.
async fn obtain_token(
    connection: &Connection,
    request: Request<'_>,
    out: Option<&Path>,
) -> Result<Auth, Failure> {
    let writer = out.map(SecretWriter::open).transpose()?;
    let auth = send_for_auth(request).await?;
    match writer {
        Some(writer) => {
            writer.save(&auth.typed.client_token)?;
            print_auth(connection, &without(&auth.json, &["client_token"]));
        }
        None => print_auth(connection, &auth.json),
    }
    Ok(auth.typed)
}

async fn look_up(connection: &Connection, target: TargetArguments) -> Result<(), Failure> {
    let client = connection.client()?;
    let info: Verbatim<TokenInfo> =
        lookup_request(&client, &target.read()?).send_for_data().await?;
    // `id` is the token itself.
    let json = without(&info.json, &["id"]);
    // These two members repeat other times as Unix seconds.
    let record = without(&json, &["creation_time", "last_renewal_time"]);
    connection.print(&json, || print_record(&record));
    Ok(())
}

fn lookup_request<'a>(client: &'a Client, target: &Target) -> Request<'a> {
    match target {
        Target::Token(_) => client.post("/v1/auth/token/lookup", &target.selector()),
        Target::Accessor(_) => client.post("/v1/auth/token/lookup-accessor", &target.selector()),
        Target::Own => client.get("/v1/auth/token/lookup-self"),
    }
}

async fn renew(
    connection: &Connection,
    target: TargetArguments,
    increment: Option<u64>,
) -> Result<(), Failure> {
    let client = connection.client()?;
    let target = target.read()?;
    let route = match target {
        Target::Token(_) => "/v1/auth/token/renew",
        Target::Accessor(_) => "/v1/auth/token/renew-accessor",
        Target::Own => "/v1/auth/token/renew-self",
    };
    let request = RenewTokenRequest { which: target.selector(), increment: increment.map(Seconds) };
    let auth = send_for_auth(client.post(route, &request)).await?;
    zero::warn_of_increment(increment, auth.typed.lease_duration);
    print_auth(connection, &without(&auth.json, &["client_token"]));
    Ok(())
}

/// Vault's routes report success for a token that they do not know. That must not read as
/// "Revoked", so a JWT goes to the route that can revoke it, and another token is looked up first.
/// Returns the authority's warnings.
async fn revoke(
    client: &Client,
    target: Target,
    children: Children,
) -> Result<Vec<String>, Failure> {
    if let Target::Token(token) = &target
        && has_jwt_shape(token)
    {
        if children == Children::Orphan {
            print_warning("--orphan does not apply to a JWT, so what was made from it ends too");
        }
        let request = RevocationRequest::Token { token: token.clone() };
        return Ok(client.post("/v1/revocations", &request).send_for_warnings().await?);
    }
    if is_unknown(client, &target).await {
        return Err(Failure::new("there is no such token: it has ended, or is mistyped"));
    }
    let route = match target {
        _ if children == Children::Orphan => "/v1/auth/token/revoke-orphan",
        Target::Token(_) => "/v1/auth/token/revoke",
        Target::Accessor(_) => "/v1/auth/token/revoke-accessor",
        Target::Own => "/v1/auth/token/revoke-self",
    };
    Ok(client.post(route, &target.selector()).send_for_warnings().await?)
}

/// Other errors of the lookup do not count, because a caller may be allowed to revoke a token but
/// not to look it up.
async fn is_unknown(client: &Client, target: &Target) -> bool {
    if matches!(target, Target::Own) {
        return false;
    }
    let lookup = lookup_request(client, target).send_ignoring_reply().await;
    lookup
        .is_err_and(|error| error.has_message("bad token") || error.has_message("invalid accessor"))
}

async fn capabilities(
    connection: &Connection,
    target: TargetArguments,
    paths: &[String],
) -> Result<(), Failure> {
    let client = connection.client()?;
    let target = target.read()?;
    let route = match target {
        Target::Token(_) => "/v1/sys/capabilities",
        Target::Accessor(_) => "/v1/sys/capabilities-accessor",
        Target::Own => "/v1/sys/capabilities-self",
    };
    let TokenSelector { token, accessor } = target.selector();
    let paths = paths.iter().map(|path| policy_path(path).into()).collect();
    let request = CapabilitiesRequest { token, accessor, paths };
    let Capabilities(by_path) = client.post(route, &request).send_for_data().await?;

    let json: Value = request.paths.iter().map(|path| (path, json!(by_path.get(path)))).collect();
    let rows = request.paths.iter().map(|path| {
        let capabilities = by_path.get(path).map(Vec::as_slice).unwrap_or_default();
        [path.clone(), list_cell(capabilities)]
    });
    connection.print(&json, || print_table(["PATH", "CAPABILITIES"], rows));
    Ok(())
}

/// Policies name a route without its leading `/v1/`.
fn policy_path(path: &str) -> &str {
    path.strip_prefix("/v1/").unwrap_or(path.trim_start_matches('/'))
}

async fn send_for_auth(request: Request<'_>) -> Result<Verbatim<Auth>, Failure> {
    let envelope: AuthEnvelope = request.send().await?;
    envelope.auth.ok_or_else(|| Failure::new("the answer holds no token"))
}

fn print_auth(connection: &Connection, auth: &Value) {
    // `token_policies` repeats `policies`.
    connection.print(auth, || print_record(&without(auth, &["token_policies"])));
}

/// Copies an object without the members that have these names.
fn without(object: &Value, names: &[&str]) -> Value {
    let mut copy = object.clone();
    if let Some(members) = copy.as_object_mut() {
        members.retain(|name, _| !names.contains(&name.as_str()));
    }
    copy
}
