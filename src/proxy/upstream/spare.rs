//! A copy of a request's head, in case it has to be sent again.

use http::{HeaderName, HeaderValue, Method, Request, Uri, Version};

use super::replay::Recording;
use crate::server::body::OutgoingBody;

/// Almost never used, so it is made as cheaply as can be: one buffer of `name:value` lines, where a
/// cloned header map would count a reference for every entry.
pub struct Spare {
    method: Method,
    target: Uri,
    version: Version,
    lines: Vec<u8>,
}

impl Spare {
    pub fn of(request: &Request<OutgoingBody>) -> Self {
        let mut lines = Vec::with_capacity(1024);
        for (name, value) in request.headers() {
            lines.extend_from_slice(name.as_ref());
            lines.push(b':');
            lines.extend_from_slice(value.as_bytes());
            lines.push(b'\n');
        }
        Self {
            method: request.method().clone(),
            target: request.uri().clone(),
            version: request.version(),
            lines,
        }
    }

    pub fn into_request(self, body: Option<&Recording>) -> Option<Request<OutgoingBody>> {
        let mut request = Request::new(body.map_or(Some(OutgoingBody::Done), Recording::replay)?);
        (*request.method_mut(), *request.uri_mut()) = (self.method, self.target);
        *request.version_mut() = self.version;
        for line in self.lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            let (name, value) =
                (HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?);
            request.headers_mut().try_append(name, value).ok()?;
        }
        Some(request)
    }
}
