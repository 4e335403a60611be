//! Reads the part of the `authority` section whose change takes a restart.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tokio_postgres::config::Host;

use super::section::AuthorityFields;
use crate::config::fields::Field;
use crate::config::{Listener, Problem, follow};

#[derive(Clone, Debug, PartialEq)]
pub struct AuthorityStartup {
    pub listener: Listener,
    pub issuer: String,
    pub audiences: Vec<String>,
    /// Where clients reach the authority, for the metadata document. `None` means at `issuer`.
    pub public_url: Option<String>,
    /// `None` means the embedded store.
    pub store: Option<SharedStore>,
    pub seal_key_file: Option<PathBuf>,
    /// How long a gate in this process keeps deciding without the store. `None` sets no limit.
    pub max_stale: Option<Duration>,
}

/// A PostgreSQL database that the replicas of an authority share.
#[derive(Clone, Debug)]
pub struct SharedStore {
    /// The URL without its parameters for TLS, which the other fields replace.
    pub url: SecretString,
    pub tls: bool,
    pub ca_file: Option<PathBuf>,
    pub client_certificate: Option<ClientCertificate>,
}

/// The files that `sslcert` and `sslkey` name.
#[derive(Clone, Debug, PartialEq)]
pub struct ClientCertificate {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl AuthorityStartup {
    pub(in crate::config) fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: AuthorityFields = field.fields()?;
        let trimmed = |field: Field<'_>| Ok(field.text()?.trim().to_owned());
        let startup = Self {
            listener: Listener::read(fields.listen, fields.tls, folder)?,
            issuer: fields.issuer.read(trimmed)?.unwrap_or("bailiff".into()),
            audiences: fields.audience.non_empty_list(trimmed)?.unwrap_or(vec!["bailiff".into()]),
            public_url: fields.public_url.read(trimmed)?,
            store: fields.store.read(|field| SharedStore::read(field, folder))?,
            seal_key_file: fields.seal_key_file.path(folder)?,
            max_stale: follow::read_max_stale(fields.max_stale)?,
        };
        if startup.store.is_some() && startup.seal_key_file.is_none() {
            return Err(field.error("with `store`, every replica needs the same `seal_key_file`"));
        }
        Ok(startup)
    }
}

impl SharedStore {
    fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        // The error does not quote the URL, because the URL might hold a password.
        Self::parse(field.text()?.trim(), folder).map_err(|cause| field.error(cause))
    }

    /// TLS is used unless the server is on this machine or `sslmode` says `disable`. Whenever TLS
    /// is used, the server's certificate is verified.
    fn parse(text: &str, folder: &Path) -> Result<Self, &'static str> {
        const ADVICE: &str = "write a URL like `postgres://user:password@host/database`, or leave it out for the embedded store";
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let mut ssl_mode = None;
        let mut ca_file = None;
        let mut cert_file = None;
        let mut key_file = None;
        let mut other_parameters = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match url::form_urlencoded::parse(pair.as_bytes()).next() {
                Some((key, value)) if key == "sslmode" => ssl_mode = Some(value),
                Some((key, value)) if key == "sslrootcert" => {
                    ca_file = (value != "system").then(|| folder.join(&*value));
                }
                Some((key, value)) if key == "sslcert" => cert_file = Some(folder.join(&*value)),
                Some((key, value)) if key == "sslkey" => key_file = Some(folder.join(&*value)),
                Some((key, _)) if key == "sslpassword" => {
                    return Err("`sslpassword` is not supported; give `sslkey` an unencrypted key");
                }
                _ => other_parameters.push(pair),
            }
        }
        let url = format!("{base}?{}", other_parameters.join("&"));
        if !url.starts_with("postgres") {
            return Err(ADVICE);
        }
        let config: tokio_postgres::Config = url.parse().map_err(|_| ADVICE)?;
        check_hosts(&config)?;
        let client_certificate = match (cert_file, key_file) {
            (Some(cert_file), Some(key_file)) => Some(ClientCertificate { cert_file, key_file }),
            (Some(_), None) => {
                return Err("`sslcert` needs `sslkey`, the file with its private key");
            }
            (None, Some(_)) => {
                return Err("`sslkey` needs `sslcert`, the file with its certificate");
            }
            (None, None) => None,
        };
        let names_files = ca_file.is_some() || client_certificate.is_some();
        let tls = match ssl_mode.as_deref() {
            None | Some("prefer" | "allow") => !is_on_this_machine(&config) || names_files,
            Some("require" | "verify-ca" | "verify-full") => true,
            Some("disable") if client_certificate.is_some() => {
                return Err("`sslcert` needs TLS, which `sslmode=disable` turns off");
            }
            Some("disable") => false,
            Some(_) => return Err("`sslmode` is `verify-full` or `disable`"),
        };
        Ok(Self { url: url.into(), tls, ca_file, client_certificate })
    }
}

impl PartialEq for SharedStore {
    fn eq(&self, other: &Self) -> bool {
        let Self { url, tls, ca_file, client_certificate } = self;
        url.expose_secret() == other.url.expose_secret()
            && *tls == other.tls
            && *ca_file == other.ca_file
            && *client_certificate == other.client_certificate
    }
}

fn check_hosts(config: &tokio_postgres::Config) -> Result<(), &'static str> {
    let names = config.get_hosts().len();
    let addresses = config.get_hostaddrs().len();
    let ports = config.get_ports().len();
    if names == 0 && addresses == 0 {
        return Err("the URL names no host");
    }
    if names > 0 && addresses > 0 && names != addresses {
        return Err("give one `hostaddr` for each host");
    }
    if ports > 1 && ports != names.max(addresses) {
        return Err("give one port for each host, as in `host1:5432,host2:5433`");
    }
    Ok(())
}

fn is_on_this_machine(config: &tokio_postgres::Config) -> bool {
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    // A `hostaddr` parameter replaces the address that the host's name resolves to.
    config.get_hosts().iter().all(is_local)
        && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_left_out_only_on_this_machine_or_by_request() {
        for (url, tls) in [
            ("postgres://localhost/db", false),
            ("postgres://%2Frun%2Fpostgresql/db", false),
            ("postgres://db.example/db?sslmode=disable", false),
            ("postgres://db.example/db", true),
            ("postgres://localhost/db?sslcert=me.pem&sslkey=me.key", true),
            ("postgres://127.0.0.1,db.example/db?sslmode=prefer", true),
            ("postgres:///db?hostaddr=192.0.2.5", true),
            ("postgres://localhost/db?hostaddr=192.0.2.5", true),
        ] {
            assert_eq!(
                SharedStore::parse(url, Path::new(".")).map(|store| store.tls),
                Ok(tls),
                "{url}"
            );
        }
    }
}
