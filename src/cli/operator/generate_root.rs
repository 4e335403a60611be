//! `bailiff operator generate-root` makes a root or a recovery token from a quorum of key shares.
//!
//! One person begins an attempt, and gets a one-time password. The holder who gives the last share
//! gets the token XORed with that password, so only the person who began can read the token.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use clap::{Args, Subcommand};
use serde_json::json;

use crate::api_types::vault::system::{AttemptStatus, BeginAttemptRequest, KeyShareRequest};
use crate::cli::client::{Client, Verbatim};
use crate::cli::connection::Connection;
use crate::cli::failure::Failure;
use crate::cli::input::stdin_path;
use crate::cli::output::{print_line, text_cell};
use crate::cli::secret_input::read_secret;

const COMMAND: &str = "bailiff operator generate-root";
const NO_ATTEMPT: &str = "No attempt is in progress.";

/// What differs between making a root token and making a recovery token.
struct Kind {
    attempt_route: &'static str,
    share_route: &'static str,
    /// What the holders of shares must add to their command.
    flag: &'static str,
}

const ROOT: Kind = Kind {
    attempt_route: "/v1/sys/generate-root/attempt",
    share_route: "/v1/sys/generate-root/update",
    flag: "",
};

const RECOVERY: Kind = Kind {
    attempt_route: "/v1/sys/generate-recovery-token/attempt",
    share_route: "/v1/sys/generate-recovery-token/update",
    flag: " --recovery",
};

#[derive(Args)]
pub struct GenerateRoot {
    #[command(subcommand)]
    step: Step,
    /// A recovery token instead: short-lived, beyond any warrant, and only able to lift and revoke
    #[arg(long, global = true)]
    recovery: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Step {
    /// Begin an attempt, and print its nonce and one-time password
    #[command(after_help = "Example:\n  bailiff operator generate-root begin --recovery")]
    Begin,
    /// Give key shares: asked for at a terminal, or one to a line on standard input
    #[command(
        after_help = "Example:\n  bailiff operator generate-root share --nonce NONCE < share"
    )]
    Share {
        /// From whoever began, so that your share counts for that attempt and no stranger's
        #[arg(long)]
        nonce: String,
    },
    /// Show how far the attempt has come
    #[command(after_help = "Example:\n  bailiff operator generate-root status")]
    Status,
    /// Drop the attempt and the shares given so far
    #[command(after_help = "Example:\n  bailiff operator generate-root cancel")]
    Cancel,
    /// Turn the encoded token into the token. Calls nothing
    #[command(after_help = "Example:\n  bailiff operator generate-root decode ENCODED_TOKEN < otp")]
    Decode {
        /// What the last share was answered with
        encoded_token: String,
        /// The one-time password; `-` asks at a terminal, and otherwise reads standard input
        #[arg(long, value_name = "FILE", default_value = "-")]
        otp_file: PathBuf,
    },
}

pub(super) async fn run(
    GenerateRoot { step, recovery, connection }: GenerateRoot,
) -> Result<(), Failure> {
    let kind = if recovery { RECOVERY } else { ROOT };
    let status: Verbatim<AttemptStatus> = match step {
        Step::Begin => {
            let request = BeginAttemptRequest::default();
            connection.anonymous_client()?.post(kind.attempt_route, &request).send().await?
        }
        Step::Share { nonce } => {
            send_shares(&connection.anonymous_client()?, &kind, &nonce).await?
        }
        Step::Status => connection.anonymous_client()?.get(kind.attempt_route).send().await?,
        Step::Cancel => return cancel(&connection, &kind).await,
        Step::Decode { encoded_token, otp_file } => {
            return print_decoded(&connection, &encoded_token, &otp_file);
        }
    };
    connection.print(&status.json, || print_status(&status.typed, &kind));
    Ok(())
}

/// Sends each share on standard input until there is a quorum. Returns the last reply.
async fn send_shares(
    client: &Client,
    kind: &Kind,
    nonce: &str,
) -> Result<Verbatim<AttemptStatus>, Failure> {
    let mut last_status = None;
    for line in read_secret(stdin_path(), "key share")?.lines() {
        // A share may come with its label, as `operator init` prints it.
        let Some(share) = line.split_whitespace().last() else { continue };
        let request = KeyShareRequest { nonce: nonce.into(), key: share.into() };
        let status: Verbatim<AttemptStatus> =
            client.post(kind.share_route, &request).send().await?;
        if status.typed.complete {
            return Ok(status);
        }
        last_status = Some(status);
    }
    last_status.ok_or_else(|| Failure::new("there is no key share"))
}

async fn cancel(connection: &Connection, kind: &Kind) -> Result<(), Failure> {
    connection.anonymous_client()?.delete(kind.attempt_route).send_ignoring_reply().await?;
    connection.print(&json!({"started": false}), || print_line(NO_ATTEMPT));
    Ok(())
}

fn print_status(status: &AttemptStatus, kind: &Kind) {
    if !status.started {
        print_line(NO_ATTEMPT);
        return;
    }
    print_line(&format!("Shares given:       {} of {}", status.progress, status.required));
    if status.complete {
        print_line("Whoever began gets the token with the one-time password and:");
        print_line(&format!("  {COMMAND} decode {}", text_cell(&status.encoded_token)));
        return;
    }
    let nonce = text_cell(&status.nonce);
    print_line(&format!("Nonce:              {nonce}"));
    if !status.otp.is_empty() {
        print_line(&format!("One-time password:  {}", status.otp));
        print_line(
            "Keep the password to yourself; it is shown only now. Each holder of a share runs:",
        );
        print_line(&format!("  {COMMAND} share{} --nonce {nonce}", kind.flag));
    }
}

fn print_decoded(connection: &Connection, encoded: &str, otp_file: &Path) -> Result<(), Failure> {
    let otp = read_secret(otp_file, "one-time password")?;
    let Some(token) = decode(encoded, otp.trim()) else {
        return Err(Failure::new("the one-time password does not fit this encoded token"));
    };
    connection.print(&json!({"token": token}), || print_line(&token));
    Ok(())
}

/// Returns `None` unless the result has the form of one of the authority's tokens.
fn decode(encoded: &str, otp: &str) -> Option<String> {
    let masked = STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).ok()?;
    let token: Vec<_> = masked.iter().zip(otp.bytes()).map(|(byte, mask)| byte ^ mask).collect();
    if masked.len() != otp.len() || !crate::jwt::is_opaque(&token) {
        return None;
    }
    String::from_utf8(token).ok()
}
