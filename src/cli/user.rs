//! `bailiff user` locks, unlocks and logs out one user.
//!
//! A mistyped name locks nobody, and the authority can't tell it from a user who holds only outside
//! tokens. So the command succeeds, and warns if the authority held nothing under that name.

use clap::{ArgGroup, Args, Subcommand};

use super::client::Verbatim;
use super::connection::Connection;
use super::failure::Failure;
use super::output::{count_of, print_line, print_warning};
use super::parsers;
use super::propagation::{self, WaitFlag};
use crate::api_types::users::{UserName, UserReply, UserRequest};

#[derive(Subcommand)]
pub enum Command {
    /// End all of a user's tokens for good, and refuse new logins until an unlock
    #[command(
        after_help = "Examples:\n  bailiff user lock alice --reason \"stolen laptop\" --wait\n  \
        bailiff user lock --email alice@corp.example --tenant acme"
    )]
    Lock(User),
    /// Lift a lock, named as it was made. The user's tokens from before stay revoked
    #[command(after_help = "Example:\n  bailiff user unlock alice --wait")]
    Unlock(User),
    /// End all of a user's tokens for good, without refusing new logins
    #[command(after_help = "Example:\n  bailiff user logout alice --wait")]
    Logout(User),
}

#[derive(Args)]
#[command(group = ArgGroup::new("name").required(true))]
pub struct User {
    /// The subject of the user's tokens
    #[arg(group = "name")]
    subject: Option<String>,
    /// Without the subject: the user's email address, in upper or lower case
    #[arg(long, value_name = "ADDRESS", group = "name")]
    email: Option<String>,
    /// Only this issuer's tokens, and what was made from them [default: every issuer]
    #[arg(long)]
    issuer: Option<String>,
    /// Only this tenant's tokens [default: every tenant]
    #[arg(long, value_name = "NAME", value_parser = parsers::path_segment)]
    tenant: Option<String>,
    /// Why, for whoever finds it later
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    wait: WaitFlag,
}

pub(super) async fn run(command: Command, connection: &Connection) -> Result<(), Failure> {
    let (route, user) = match &command {
        Command::Lock(user) => ("/v1/users/lock", user),
        Command::Unlock(user) => ("/v1/users/unlock", user),
        Command::Logout(user) => ("/v1/users/logout", user),
    };
    let client = connection.client()?;
    let mut request = client.post(route, &user.request());
    if let Some(timeout) = user.wait.timeout {
        request = request.wait_for_gates(timeout);
    }
    let reply: Verbatim<UserReply> = request.send().await?;

    let ended = describe_ended(&reply.typed);
    connection.print(&reply.json, || {
        print_line(&command.describe(&reply.typed));
        if let Some(ended) = &ended {
            print_line(ended);
        }
    });
    // An unlock finds nothing to end, because its lock has ended everything.
    if ended.is_none() && !matches!(command, Command::Unlock(_)) {
        print_warning(format!(
            "the authority held nothing to end for {}; check the spelling, unless the user is \
             logged out already, or has only outside tokens or batch tokens",
            user.describe()
        ));
    }
    match &reply.typed.gates {
        Some(gates) => propagation::report(gates, connection),
        None => Ok(()),
    }
}

impl Command {
    /// Says what was done. It does not promise that the user can log in, because another lock or
    /// warrant may still refuse the user.
    fn describe(&self, UserReply { warrant, .. }: &UserReply) -> String {
        match self {
            Self::Lock(user) => {
                format!("Locked {}, with the warrant `{warrant}`.", user.describe())
            }
            Self::Unlock(user) => {
                format!("Unlocked {}. The tokens from before stay revoked.", user.describe())
            }
            Self::Logout(user) => {
                format!("Logged out {}, with the warrant `{warrant}`.", user.describe())
            }
        }
    }
}

impl User {
    fn request(&self) -> UserRequest {
        UserRequest {
            user: UserName {
                subject: self.subject.clone(),
                email: self.email.clone(),
                issuer: self.issuer.clone(),
            },
            tenant: self.tenant.clone(),
            reason: self.reason.clone(),
        }
    }

    /// Returns a phrase like "subject `alice` in tenant `acme`".
    fn describe(&self) -> String {
        let parts = [
            ("subject", &self.subject),
            ("email", &self.email),
            ("of issuer", &self.issuer),
            ("in tenant", &self.tenant),
        ];
        let given =
            parts.iter().filter_map(|(name, value)| Some(format!("{name} `{}`", value.as_ref()?)));
        given.collect::<Vec<_>>().join(" ")
    }
}

/// Returns `None` if the authority ended nothing that it stores.
fn describe_ended(&UserReply { sessions, tokens, leases, .. }: &UserReply) -> Option<String> {
    if [sessions, tokens, leases] == [0; 3] {
        return None;
    }
    Some(format!(
        "Ended {}, {} and {}.",
        count_of(sessions, "session"),
        count_of(tokens, "service token"),
        count_of(leases, "leased JWT")
    ))
}
