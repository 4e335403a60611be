//! Reads the listeners of the config, and the upstream of the proxy.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use http::Uri;
use rustls::pki_types::ServerName;

use super::Problem;
use super::fields::{Field, OptionalField, known_keys, suggest};
use super::keywords::keywords;
use super::scalars::{boolean, listen_address};

known_keys! { struct ProxyFields { listen, tls, upstream, upstream_tls, via } }
known_keys! { struct CheckFields { listen, tls, protocol, path_prefix } }
known_keys! { struct OpsFields { listen, tls } }
known_keys! { struct TlsFields { cert_file, key_file } }
known_keys! { struct UpstreamTlsFields { ca_file, server_name } }

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    pub tls: Option<TlsFiles>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TlsFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ProxyConfig {
    pub listener: Listener,
    pub upstream: UpstreamConfig,
    /// Whether forwarded requests carry a `Via` header.
    pub via: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamConfig {
    pub address: UpstreamAddress,
    /// Whether to speak HTTP/2 from the first byte. Over TLS, the version is negotiated instead.
    pub h2c: bool,
    /// The name that the certificate must carry, if the connection uses TLS.
    pub tls_name: Option<ServerName<'static>>,
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum UpstreamAddress {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// A listener that tells another proxy whether to allow a request, and forwards nothing itself.
#[derive(Clone, Debug, PartialEq)]
pub struct CheckListener {
    pub listener: Listener,
    pub protocol: Protocol,
    /// What Envoy puts before the original path. It may be empty.
    pub path_prefix: String,
}

keywords! {
    /// How another proxy asks a check listener.
    pub enum Protocol {
        EnvoyGrpc = "envoy-grpc",
        EnvoyHttp = "envoy-http",
        Nginx = "nginx",
        ForwardAuth = "forward-auth",
    }
}

impl Listener {
    pub(super) fn read(
        listen: OptionalField<'_>,
        tls: OptionalField<'_>,
        folder: &Path,
    ) -> Result<Self, Problem> {
        Ok(Self {
            address: listen.require()?.parse(listen_address)?,
            tls: tls.read(|field| TlsFiles::read(field, folder))?,
        })
    }

    pub(super) fn read_ops(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: OpsFields = field.fields()?;
        Self::read(fields.listen, fields.tls, folder)
    }
}

impl TlsFiles {
    fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: TlsFields = field.fields()?;
        Ok(Self {
            cert_file: fields.cert_file.require()?.path(folder)?,
            key_file: fields.key_file.require()?.path(folder)?,
        })
    }
}

impl CheckListener {
    pub(super) fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: CheckFields = field.fields()?;
        let protocol = fields.protocol.require()?.parse(protocol)?;
        let path_prefix = fields.path_prefix.parse(|prefix| match protocol {
            Protocol::EnvoyHttp if prefix.starts_with('/') => Ok(prefix.to_owned()),
            Protocol::EnvoyHttp => Err("it must start with `/`"),
            Protocol::EnvoyGrpc | Protocol::Nginx | Protocol::ForwardAuth => {
                Err("this applies only to `envoy-http`")
            }
        })?;
        Ok(Self {
            listener: Listener::read(fields.listen, fields.tls, folder)?,
            protocol,
            path_prefix: path_prefix.unwrap_or_default(),
        })
    }
}

impl ProxyConfig {
    pub(super) fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: ProxyFields = field.fields()?;
        let upstream =
            UpstreamConfig::read(fields.upstream.require()?, fields.upstream_tls, folder)?;
        Ok(Self {
            listener: Listener::read(fields.listen, fields.tls, folder)?,
            upstream,
            via: fields.via.parse(boolean)?.unwrap_or(true),
        })
    }
}

impl UpstreamConfig {
    fn read(url: Field<'_>, tls: OptionalField<'_>, folder: &Path) -> Result<Self, Problem> {
        // The error does not quote the URL, because the URL might hold a password.
        let mut upstream =
            Self::parse(url.text()?.trim(), folder).map_err(|cause| url.error(cause))?;
        let Some(tls) = tls.get() else {
            return Ok(upstream);
        };
        if upstream.tls_name.is_none() {
            return Err(tls.error("this needs an `https://` upstream"));
        }
        let tls: UpstreamTlsFields = tls.fields()?;
        upstream.ca_file = tls.ca_file.path(folder)?;
        if let Some(name) = tls.server_name.parse(server_name)? {
            upstream.tls_name = Some(name);
        }
        Ok(upstream)
    }

    fn parse(text: &str, folder: &Path) -> Result<Self, &'static str> {
        const ADVICE: &str =
            "write `http://host:port`, `https://host`, `h2c://host:port` or `unix:/path`";
        let (scheme, rest) = text.split_once(':').ok_or(ADVICE)?;
        let scheme = scheme.to_ascii_lowercase();
        let h2c = matches!(scheme.as_str(), "h2c" | "unix+h2c");
        if matches!(scheme.as_str(), "unix" | "unix+h2c") {
            let socket = rest.strip_prefix("//").unwrap_or(rest);
            if socket.is_empty() {
                return Err(ADVICE);
            }
            let address = UpstreamAddress::Unix(folder.join(socket));
            return Ok(Self { address, h2c, tls_name: None, ca_file: None });
        }
        let url: Uri = text.parse().map_err(|_| ADVICE)?;
        let authority = url.authority().ok_or(ADVICE)?;
        let default_port = match scheme.as_str() {
            "http" | "h2c" => 80,
            "https" => 443,
            _ => return Err(ADVICE),
        };
        if authority.as_str().contains('@') || url.path() != "/" || url.query().is_some() {
            return Err("an upstream is a scheme, a host and a port; requests keep their own path");
        }
        let port = match authority.port_u16() {
            None if authority.as_str() == authority.host() => default_port,
            None | Some(0) => return Err("the port must be from 1 to 65535"),
            Some(port) => port,
        };
        let host = authority.host().trim_matches(['[', ']']);
        let tls_name = if scheme == "https" { Some(server_name(host)?) } else { None };
        let address = UpstreamAddress::Tcp { host: host.into(), port };
        Ok(Self { address, h2c, tls_name, ca_file: None })
    }
}

fn protocol(text: &str) -> Result<Protocol, String> {
    let name = text.replace('_', "-").to_ascii_lowercase();
    Protocol::from_name(&name).ok_or_else(|| suggest(text, Protocol::NAMES))
}

fn server_name(text: &str) -> Result<ServerName<'static>, &'static str> {
    text.to_owned().try_into().map_err(|_| "this is not a host name")
}
