//! The trace id of a W3C `traceparent` header, which ties an audit line to a distributed trace.

use http::{HeaderMap, HeaderName};
use serde::{Serialize, Serializer};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceId([u8; 16]);

impl TraceId {
    /// Reads `VERSION-TRACE_ID-PARENT_ID-FLAGS`. A header that is malformed or repeated counts as
    /// absent, so a client can put nothing but 32 hex digits into the log this way.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut lines = headers.get_all(TRACEPARENT).iter();
        let line = lines.next()?;
        if lines.next().is_some() {
            return None;
        }
        let mut fields = line.as_bytes().split(|&byte| byte == b'-');
        let [version] = lowercase_hex(fields.next()?)?;
        let trace_id: [u8; 16] = lowercase_hex(fields.next()?)?;
        let parent_id: [u8; 8] = lowercase_hex(fields.next()?)?;
        let [_flags] = lowercase_hex(fields.next()?)?;
        let version_is_valid = match version {
            0x00 => fields.next().is_none(),
            0xff => false,
            // A later version may add fields after these four.
            _ => true,
        };
        (version_is_valid && trace_id != [0; 16] && parent_id != [0; 8]).then_some(Self(trace_id))
    }
}

impl Serialize for TraceId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(self.0))
    }
}

fn lowercase_hex<const BYTES: usize>(digits: &[u8]) -> Option<[u8; BYTES]> {
    if digits.iter().any(u8::is_ascii_uppercase) {
        return None;
    }
    let mut bytes = [0; BYTES];
    hex::decode_to_slice(digits, &mut bytes).ok()?;
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRACE: &str = "0123456789abcdef0123456789abcdef";
    const PARENT: &str = "00000000000000a1";

    fn read(lines: &[String]) -> Option<String> {
        let headers = lines.iter().map(|line| (TRACEPARENT, line.parse().unwrap())).collect();
        TraceId::of(&headers).map(|id| hex::encode(id.0))
    }

    #[test]
    fn a_valid_header_gives_its_trace_id() {
        for line in [format!("00-{TRACE}-{PARENT}-01"), format!("07-{TRACE}-{PARENT}-00-more")] {
            assert_eq!(read(&[line]).as_deref(), Some(TRACE));
        }
    }

    #[test]
    fn a_malformed_or_repeated_header_counts_as_absent() {
        for line in [
            String::new(),
            format!("00-{TRACE}-{PARENT}"),
            format!("00-{TRACE}-{PARENT}-01-more"),
            format!("07-{TRACE}-{PARENT}-01.more"),
            format!("ff-{TRACE}-{PARENT}-01"),
            format!("00-{TRACE}0-{PARENT}-01"),
            format!("00-{}-{PARENT}-01", TRACE.to_uppercase()),
            format!("00-{}-{PARENT}-01", "0".repeat(32)),
            format!("00-{TRACE}-{}-01", "0".repeat(16)),
        ] {
            assert_eq!(read(std::slice::from_ref(&line)), None, "{line}");
        }
        let line = format!("00-{TRACE}-{PARENT}-01");
        assert_eq!(read(&[line.clone(), line]), None);
    }
}
