//! Listeners and the upstream.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use http::Uri;
use rustls::pki_types::ServerName;

use super::Problem;
use super::fields::{Field, Fields, suggest};
use super::scalars::{boolean, listen_address};
use super::settings::path;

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
    /// Whether forwarded requests carry a `VerifiedBy` header.
    pub via: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamConfig {
    pub address: UpstreamAddress,
    /// HTTP/2 from the first byte. Over TLS, the version is negotiated instead.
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

/// A listener that only decides.
#[derive(Clone, Debug, PartialEq)]
pub struct CheckListener {
    pub listener: Listener,
    pub protocol: Protocol,
    /// What Envoy puts before the original path. Empty for nothing.
    pub path_prefix: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    EnvoyGrpc,
    EnvoyHttp,
    Nginx,
    ForwardAuth,
}

impl Protocol {
    const ALL: [Self; 4] = [Self::EnvoyGrpc, Self::EnvoyHttp, Self::Nginx, Self::ForwardAuth];

    pub const fn name(self) -> &'static str {
        match self {
            Self::EnvoyGrpc => "envoy-grpc",
            Self::EnvoyHttp => "envoy-http",
            Self::Nginx => "nginx",
            Self::ForwardAuth => "forward-auth",
        }
    }
}

pub(super) fn check(field: Field<'_>, folder: &Path) -> Result<CheckListener, Problem> {
    let fields = field.fields(&["listen", "tls", "protocol", "path_prefix"])?;
    let protocol = fields.require("protocol")?.parse(|text| {
        let named =
            |protocol: &Protocol| protocol.name().eq_ignore_ascii_case(&text.replace('_', "-"));
        Protocol::ALL
            .into_iter()
            .find(named)
            .ok_or_else(|| suggest(text, &Protocol::ALL.map(Protocol::name)))
    })?;
    let path_prefix = fields.parse("path_prefix", |prefix| match protocol {
        Protocol::EnvoyHttp if prefix.starts_with('/') => Ok(prefix.to_owned()),
        Protocol::EnvoyHttp => Err("it must start with `/`"),
        _ => Err("this applies only to `envoy-http`"),
    })?;
    Ok(CheckListener {
        listener: listener(fields, folder)?,
        protocol,
        path_prefix: path_prefix.unwrap_or_default(),
    })
}

pub(super) fn listener(fields: Fields<'_>, folder: &Path) -> Result<Listener, Problem> {
    let tls = |field: Field<'_>| {
        let files = field.fields(&["cert_file", "key_file"])?;
        let file = |key| path(files.require(key)?, folder);
        Ok(TlsFiles { cert_file: file("cert_file")?, key_file: file("key_file")? })
    };
    Ok(Listener {
        address: fields.require("listen")?.parse(listen_address)?,
        tls: fields.read("tls", tls)?,
    })
}

pub(super) fn proxy(field: Field<'_>, folder: &Path) -> Result<ProxyConfig, Problem> {
    let fields = field.fields(&["listen", "tls", "upstream", "upstream_tls", "via"])?;
    let url = fields.require("upstream")?;
    // The URL is not quoted in the error: it might hold a password.
    let mut upstream = upstream(url.text()?.trim(), folder).map_err(|cause| url.error(cause))?;
    if let Some(tls) = fields.get("upstream_tls").filter(|_| upstream.tls_name.is_none()) {
        return Err(tls.error("this needs an `https://` upstream"));
    }
    let tls = fields.section("upstream_tls", &["ca_file", "server_name"])?;
    upstream.ca_file = tls.read("ca_file", |field| path(field, folder))?;
    upstream.tls_name = tls.parse("server_name", server_name)?.or(upstream.tls_name);
    Ok(ProxyConfig {
        listener: listener(fields, folder)?,
        upstream,
        via: fields.parse("via", boolean)?.unwrap_or(true),
    })
}

fn upstream(text: &str, folder: &Path) -> Result<UpstreamConfig, &'static str> {
    const HOW: &str = "write `http://host:port`, `https://host`, `h2c://host:port` or `unix:/path`";
    let config = |address, h2c, tls_name| UpstreamConfig { address, h2c, tls_name, ca_file: None };
    let (scheme, rest) = text.split_once(':').ok_or(HOW)?;
    let scheme = scheme.to_ascii_lowercase();
    if matches!(scheme.as_str(), "unix" | "unix+h2c") {
        let socket = Some(rest.strip_prefix("//").unwrap_or(rest)).filter(|path| !path.is_empty());
        let address = UpstreamAddress::Unix(folder.join(socket.ok_or(HOW)?));
        return Ok(config(address, scheme != "unix", None));
    }
    let url: Uri = text.parse().map_err(|_| HOW)?;
    let authority = url.authority().ok_or(HOW)?;
    let default_port = match scheme.as_str() {
        "http" | "h2c" => 80,
        "https" => 443,
        _ => return Err(HOW),
    };
    if authority.as_str().contains('@') || url.path() != "/" || url.query().is_some() {
        return Err("an upstream is a scheme, a host and a port; requests keep their own path");
    }
    let port = match authority.port_u16() {
        None if authority.as_str() == authority.host() => default_port,
        port => port.filter(|&port| port != 0).ok_or("the port must be from 1 to 65535")?,
    };
    let host = authority.host().trim_matches(['[', ']']);
    let tls_name = (scheme == "https").then(|| server_name(host)).transpose()?;
    Ok(config(UpstreamAddress::Tcp { host: host.into(), port }, scheme == "h2c", tls_name))
}

fn server_name(text: &str) -> Result<ServerName<'static>, &'static str> {
    text.to_owned().try_into().map_err(|_| "this is not a host name")
}
