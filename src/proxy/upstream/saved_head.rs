//! A copy of a request's head, in case the request has to be sent again.

use http::{HeaderName, HeaderValue, Method, Request, Uri, Version};

const USUAL_HEAD_BYTES: usize = 1024;

/// Most requests save their head and almost none uses the copy, so saving must be cheap. The
/// headers are kept in one buffer of `name:value` lines. A cloned header map would count a
/// reference for every entry.
pub struct SavedHead {
    method: Method,
    target: Uri,
    version: Version,
    header_lines: Vec<u8>,
}

impl SavedHead {
    pub fn of<B>(request: &Request<B>) -> Self {
        // A header name cannot hold a colon, and neither a name nor a value can hold a line feed.
        let mut header_lines = Vec::with_capacity(USUAL_HEAD_BYTES);
        for (name, value) in request.headers() {
            header_lines.extend_from_slice(name.as_ref());
            header_lines.push(b':');
            header_lines.extend_from_slice(value.as_bytes());
            header_lines.push(b'\n');
        }
        Self {
            method: request.method().clone(),
            target: request.uri().clone(),
            version: request.version(),
            header_lines,
        }
    }

    pub fn into_request<B>(self, body: B) -> Option<Request<B>> {
        let mut request = Request::new(body);
        *request.method_mut() = self.method;
        *request.uri_mut() = self.target;
        *request.version_mut() = self.version;
        for line in self.header_lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            let colon = line.iter().position(|&byte| byte == b':')?;
            let name = HeaderName::from_bytes(&line[..colon]).ok()?;
            let value = HeaderValue::from_bytes(&line[colon + 1..]).ok()?;
            request.headers_mut().try_append(name, value).ok()?;
        }
        Some(request)
    }
}
