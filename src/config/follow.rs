//! Reads the `follow` section, which makes a gate follow an authority in another process.

use std::path::{Path, PathBuf};
use std::time::Duration;

use url::Url;

use super::Problem;
use super::fields::{Field, OptionalField, known_keys};
use super::remote::is_loopback;
use super::scalars::{boolean, duration};
use crate::policy::values::Values;

const DEFAULT_MAX_STALE: Duration = Duration::from_mins(5);

known_keys! {
    struct FollowFields { urls, token_file, ca_file, allow_http, audiences, max_stale, name }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Follow {
    /// The replicas of one authority.
    pub urls: Vec<Url>,
    pub token_file: PathBuf,
    pub ca_file: Option<PathBuf>,
    /// `None` means the authority's own audiences.
    pub audiences: Option<Values>,
    /// How long the gate keeps deciding while it is disconnected. `None` sets no limit.
    pub max_stale: Option<Duration>,
    /// The name under which the authority lists this gate. `None` means the host's name.
    pub name: Option<String>,
}

impl Follow {
    pub(super) fn read(field: Field<'_>, folder: &Path) -> Result<Self, Problem> {
        let fields: FollowFields = field.fields()?;
        let allow_http = fields.allow_http.parse(boolean)?.unwrap_or(false);
        Ok(Self {
            urls: fields.urls.require()?.non_empty_list(|item| read_url(item, allow_http))?,
            token_file: fields.token_file.require()?.path(folder)?,
            ca_file: fields.ca_file.path(folder)?,
            audiences: fields.audiences.non_empty_list(Field::text)?,
            max_stale: read_max_stale(fields.max_stale)?,
            name: fields.name.read(Field::text)?.map(String::from),
        })
    }
}

fn read_url(field: Field<'_>, allow_http: bool) -> Result<Url, Problem> {
    let not_https = || field.error("this is not an https:// URL");
    let url = Url::parse(field.text()?).map_err(|_| not_https())?;
    if url.password().is_some() {
        return Err(field.error("the URL holds a password; use `token_file`"));
    }
    match url.scheme() {
        "https" => Ok(url),
        "http" if allow_http || is_loopback(&url) => Ok(url),
        "http" => Err(field.error(
            "whoever can change the feed can sign any token; use HTTPS, or add `allow_http: true`",
        )),
        _ => Err(not_https()),
    }
}

/// Returns `None` for `never`.
pub(super) fn read_max_stale(field: OptionalField<'_>) -> Result<Option<Duration>, Problem> {
    Ok(field.parse(max_stale)?.unwrap_or(Some(DEFAULT_MAX_STALE)))
}

fn max_stale(text: &str) -> Result<Option<Duration>, &'static str> {
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    let span = duration(text)?;
    if span < Duration::from_secs(1) {
        return Err("it must be at least `1s`");
    }
    Ok(Some(span))
}
