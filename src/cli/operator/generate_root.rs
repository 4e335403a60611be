//! `bailiff operator generate-root`.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::cli::connection::Connection;
use crate::cli::output::{cell, say};
use crate::cli::{Failure, input};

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
    let base = if recovery { "v1/sys/generate-recovery-token" } else { "v1/sys/generate-root" };
    let attempt = format!("{base}/attempt");
    let state = match step {
        Step::Begin => connection.anonymous()?.post(&attempt, &json!({})).send().await?,
        Step::Status => connection.anonymous()?.get(&attempt).send().await?,
        Step::Cancel => {
            connection.anonymous()?.delete(&attempt).send().await?;
            json!({"started": false})
        }
        Step::Share { nonce } => {
            let (client, mut state) = (connection.anonymous()?, Value::Null);
            for share in input::secret(Path::new("-"), "key share")?.lines() {
                // A share may come with its label, as `operator init` prints it.
                let Some(share) = share.split_whitespace().last() else { continue };
                let body = json!({"nonce": nonce, "key": share});
                state = client.post(&format!("{base}/update"), &body).send().await?;
                if state["complete"] == true {
                    break;
                }
            }
            Some(state)
                .filter(Value::is_object)
                .ok_or_else(|| Failure::new("there is no key share"))?
        }
        Step::Decode { encoded_token, otp_file } => {
            let token =
                decode(&encoded_token, input::secret(&otp_file, "one-time password")?.trim())
                    .ok_or_else(|| {
                        Failure::new("the one-time password does not fit this encoded token")
                    })?;
            connection.show(&json!({"token": token}), |_| say(&token));
            return Ok(());
        }
    };
    connection.show(&state, |state| show(state, if recovery { " --recovery" } else { "" }));
    Ok(())
}

fn show(state: &Value, flag: &str) {
    const COMMAND: &str = "bailiff operator generate-root";
    if state["started"] != true {
        return say("No attempt is in progress.");
    }
    say(&format!("Shares given:       {} of {}", state["progress"], state["required"]));
    if state["complete"] == true {
        say("Whoever began gets the token with the one-time password and:");
        return say(&format!("  {COMMAND} decode {}", cell(&state["encoded_token"])));
    }
    let nonce = cell(&state["nonce"]);
    say(&format!("Nonce:              {nonce}"));
    if state["otp"] != "" {
        say(&format!("One-time password:  {}", cell(&state["otp"])));
        say("Keep the password to yourself; it is shown only now. Each holder of a share runs:");
        say(&format!("  {COMMAND} share{flag} --nonce {nonce}"));
    }
}

fn decode(encoded: &str, otp: &str) -> Option<String> {
    let masked = STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).ok()?;
    let token: Vec<_> = masked.iter().zip(otp.bytes()).map(|(a, b)| a ^ b).collect();
    let fits = masked.len() == otp.len() && crate::jwt::is_opaque(&token);
    String::from_utf8(token).ok().filter(|_| fits)
}
