//! The id by which a request is found in the logs.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::jwt::is_opaque;

pub enum RequestId {
    Sent(HeaderValue),
    /// Spelt out only where it is used.
    Made(u128),
}

impl RequestId {
    pub const HEADER: HeaderName = HeaderName::from_static("x-request-id");

    /// The caller's id if it is fit for a log, so that one request can be followed across services.
    pub fn of(headers: &HeaderMap) -> Self {
        let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:=/+@|".contains(byte);
        let fit = |id: &[u8]| {
            let is_token = id.starts_with(b"eyJ") || is_opaque(id);
            (1..=128).contains(&id.len()) && id.iter().all(plain) && !is_token
        };
        match headers.get(Self::HEADER) {
            Some(sent) if fit(sent.as_bytes()) => Self::Sent(sent.clone()),
            _ => Self::Made(fastrand::u128(..)),
        }
    }

    pub fn value(&self) -> HeaderValue {
        match self {
            Self::Sent(sent) => sent.clone(),
            Self::Made(bits) => {
                let mut digits = [b'0'; 32];
                let _ = hex::encode_to_slice(bits.to_be_bytes(), &mut digits);
                HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("0") })
            }
        }
    }
}
