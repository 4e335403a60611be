//! The login methods, which `token login` and `agent` share.

use std::path::Path;

use clap::Subcommand;
use serde::Serialize;

use super::client::Route;
use super::failure::Failure;
use super::parsers;
use super::secret_input::SecretFile;
use crate::api_types::vault::logins::{AppRoleLoginRequest, JwtLoginRequest, UserpassLoginRequest};

#[derive(Subcommand)]
pub enum Login {
    /// With a user name and a password
    #[command(after_help = "Examples:\n  bailiff token login userpass alice\n  \
        bailiff agent --out app.token userpass alice --password-file password")]
    Userpass {
        #[arg(value_parser = parsers::path_segment)]
        user: String,
        /// `-` asks at a terminal, and otherwise reads standard input
        #[arg(long, value_name = "FILE", default_value = "-")]
        password_file: SecretFile,
        /// Where under auth/ the method is mounted
        #[arg(long, default_value = "userpass", value_parser = parsers::path_segment)]
        mount: String,
    },
    /// With an AppRole's role id and secret id
    #[command(
        after_help = "Examples:\n  bailiff token login approle --role-id orders < secret-id\n  \
        bailiff agent --out app.token approle --role-id orders --secret-id-file secret-id"
    )]
    Approle {
        #[arg(long, value_name = "ID", required_unless_present = "role_id_file")]
        role_id: Option<String>,
        /// The role id, from a file
        #[arg(long, value_name = "FILE", conflicts_with = "role_id")]
        role_id_file: Option<SecretFile>,
        /// `-` asks at a terminal, and otherwise reads standard input
        #[arg(long, value_name = "FILE", default_value = "-")]
        secret_id_file: SecretFile,
        /// For a role that needs none
        #[arg(long, conflicts_with = "secret_id_file")]
        no_secret_id: bool,
        /// Where under auth/ the method is mounted
        #[arg(long, default_value = "approle", value_parser = parsers::path_segment)]
        mount: String,
    },
    /// With a JWT from another issuer, such as a Kubernetes service account's
    #[command(after_help = "Examples:\n  bailiff token login jwt --role orders < id.jwt\n  \
        bailiff agent --out app.token jwt --role orders --jwt-file /var/run/secrets/tokens/bailiff")]
    Jwt {
        /// [default: the mount's default role]
        #[arg(long)]
        role: Option<String>,
        /// `-` asks at a terminal, and otherwise reads standard input
        #[arg(long, value_name = "FILE", default_value = "-")]
        jwt_file: SecretFile,
        /// Where under auth/ the method is mounted
        #[arg(long, default_value = "jwt", value_parser = parsers::path_segment)]
        mount: String,
    },
}

#[derive(PartialEq)]
pub struct LoginRequest {
    pub route: Route,
    pub body: Credentials,
}

#[derive(PartialEq, Serialize)]
#[serde(untagged)]
pub enum Credentials {
    Userpass(UserpassLoginRequest),
    AppRole(AppRoleLoginRequest),
    Jwt(JwtLoginRequest),
}

impl Login {
    /// Fails if writing the token to `out` would overwrite a credential.
    pub fn check_output_path(&self, out: &Path) -> Result<(), Failure> {
        let is_credential = match self {
            Self::Userpass { password_file, .. } => password_file.is_same_file(out),
            Self::Approle { secret_id_file, role_id_file, .. } => {
                secret_id_file.is_same_file(out)
                    || role_id_file.as_ref().is_some_and(|file| file.is_same_file(out))
            }
            Self::Jwt { jwt_file, .. } => jwt_file.is_same_file(out),
        };
        if is_credential {
            return Err(Failure::new("--out is a credential's own file"));
        }
        Ok(())
    }

    /// Builds a request from what the credentials' files hold at this moment.
    pub fn request(&self) -> Result<LoginRequest, Failure> {
        match self {
            Self::Userpass { user, password_file, mount } => {
                // A password is not trimmed, because it may begin or end with a space.
                let password = password_file.read("password")?;
                Ok(LoginRequest {
                    route: Route::new("/v1/auth/{mount}/login/{user}", &[mount, user]),
                    body: Credentials::Userpass(UserpassLoginRequest { password }),
                })
            }
            Self::Approle { role_id, role_id_file, secret_id_file, no_secret_id, mount } => {
                let role_id = match role_id_file {
                    Some(file) => read_trimmed(file, "role id")?,
                    // clap requires `--role-id` if there is no file.
                    None => role_id.clone().unwrap_or_default(),
                };
                let mut secret_id = None;
                if !no_secret_id {
                    secret_id = Some(read_trimmed(secret_id_file, "secret id")?);
                }
                Ok(LoginRequest {
                    route: Route::new("/v1/auth/{mount}/login", &[mount]),
                    body: Credentials::AppRole(AppRoleLoginRequest { role_id, secret_id }),
                })
            }
            Self::Jwt { role, jwt_file, mount } => {
                let jwt = read_trimmed(jwt_file, "JWT")?;
                Ok(LoginRequest {
                    route: Route::new("/v1/auth/{mount}/login", &[mount]),
                    body: Credentials::Jwt(JwtLoginRequest { role: role.clone(), jwt }),
                })
            }
        }
    }
}

fn read_trimmed(file: &SecretFile, noun: &str) -> Result<String, Failure> {
    Ok(file.read(noun)?.trim().into())
}
