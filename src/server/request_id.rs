//! The id by which a request is found in the logs.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::jwt::is_opaque;
use crate::telemetry::audit::loggable;

const MAX_BYTES: usize = 128;

pub enum RequestId {
    /// The client sent this id.
    Received(HeaderValue),
    /// A random id. It is turned into text only where it is used.
    Generated(u128),
}

impl RequestId {
    pub const HEADER: HeaderName = HeaderName::from_static("x-request-id");

    /// Takes the client's id if that is safe to log, so that one request can be followed across
    /// services. Otherwise generates an id.
    pub fn of(headers: &HeaderMap) -> Self {
        match headers.get(Self::HEADER) {
            Some(id) if is_safe_to_log(id.as_bytes()) => Self::Received(id.clone()),
            _ => Self::Generated(fastrand::u128(..)),
        }
    }

    pub fn value(&self) -> HeaderValue {
        match self {
            Self::Received(id) => id.clone(),
            Self::Generated(bits) => {
                // Neither step can fail: 16 bytes are 32 hex digits, and those are a valid value.
                let mut digits = [b'0'; 32];
                let _ = hex::encode_to_slice(bits.to_be_bytes(), &mut digits);
                HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("0") })
            }
        }
    }

    /// The id as a field of a diagnostic line.
    pub(crate) fn for_log(&self) -> String {
        loggable(self.value().to_str().unwrap_or_default()).into_owned()
    }
}

fn is_safe_to_log(id: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:=/+@|".contains(byte);
    // A JWT starts with `{"` in base64.
    let is_token = id.starts_with(b"eyJ") || is_opaque(id);
    (1..=MAX_BYTES).contains(&id.len()) && id.iter().all(is_plain) && !is_token
}
