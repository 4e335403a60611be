//! `bailiff key` lists and rotates the authority's signing keys.

use clap::Subcommand;
use http::StatusCode;

use super::client::{Client, Error, Verbatim};
use super::connection::Connection;
use super::failure::Failure;
use super::input;
use super::output::{eprint_line, print_table, text_cell, time_cell, whole_seconds};
use crate::api_types::keys::{JwkSet, KeyStatus, RotateKeysRequest};
use crate::state::system_time;

#[derive(Subcommand)]
pub enum Command {
    /// Show the key that signs, the one before it and the next
    #[command(after_help = "Example:\n  bailiff key list")]
    List,
    /// Sign with the next key. The one that signed until now still verifies
    #[command(
        after_help = "Examples:\n  bailiff key rotate\n  bailiff key rotate --drop-old --yes"
    )]
    Rotate {
        /// After a leak: every earlier key stops at once, and so does every JWT signed with one
        #[arg(long)]
        drop_old: bool,
        /// Don't ask before dropping a key that still verifies
        #[arg(short, long)]
        yes: bool,
    },
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    let client = connection.client()?;
    let request = match command {
        Command::List => client.get("/v1/keys"),
        Command::Rotate { drop_old, yes } => {
            if !yes {
                confirm_rotation(&client, drop_old).await?;
            }
            client.post("/v1/keys/rotate", &RotateKeysRequest { drop_old })
        }
    };
    let status: Verbatim<KeyStatus> = request.send().await?;
    connection.print(&status.json, || print_keys(&status.typed));
    Ok(())
}

/// Asks before a rotation that stops JWTs. Nothing can bring a dropped key back, so a script must
/// agree too, with `--yes`.
async fn confirm_rotation(client: &Client, drop_old: bool) -> Result<(), Failure> {
    if drop_old {
        eprint_line(
            "This stops every JWT that the authority has signed, and so every login session.",
        );
    } else if secondary_key_verifies(client).await? {
        eprint_line("This drops the secondary key, which still verifies; see `bailiff key list`.");
        eprint_line(
            "Every JWT from before the last rotation stops, and so does every login session \
             that has not been refreshed since then.",
        );
    } else {
        return Ok(());
    }
    input::confirm()
}

async fn secondary_key_verifies(client: &Client) -> Result<bool, Error> {
    // The published set always holds the primary key and the next key.
    const KEYS_WITHOUT_SECONDARY: usize = 2;

    match client.get("/v1/keys").send::<KeyStatus>().await {
        Ok(status) => Ok(status.secondary.is_some_and(|key| {
            let until = key.until.and_then(|until| until.to_time());
            until.is_none_or(|until| system_time() < until)
        })),
        // A caller may be allowed to rotate the keys but not to list them.
        Err(Error::Refused { status: StatusCode::FORBIDDEN, .. }) => {
            let published: JwkSet = client.get("/.well-known/jwks.json").send().await?;
            Ok(published.keys.len() > KEYS_WITHOUT_SECONDARY)
        }
        Err(error) => Err(error),
    }
}

fn print_keys(status: &KeyStatus) {
    let KeyStatus { next, primary, secondary, .. } = status;
    let next_rotation = time_cell(status.next_rotation.as_ref(), "the next rotation");
    let rotated_at = whole_seconds(status.rotated_at.as_str());
    let mut rows = vec![
        row("next", &next.kid, &next.alg, format!("signs from {next_rotation}")),
        row("primary", &primary.kid, &primary.alg, format!("signs since {rotated_at}")),
    ];
    if let Some(key) = secondary {
        let until = time_cell(key.until.as_ref(), &next_rotation);
        rows.push(row("secondary", &key.kid, &key.alg, format!("verifies until {until}")));
    }
    print_table(["KEY", "KID", "ALG", "STATE"], rows);
}

fn row(role: &str, kid: &str, alg: &str, state: String) -> [String; 4] {
    [role.into(), text_cell(kid), text_cell(alg), state]
}
