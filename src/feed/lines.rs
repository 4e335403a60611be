//! Splits the bytes of one feed connection into messages, however they are cut into chunks.

use crate::api_types::feed::Message;

pub(super) const MAX_LINE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Lines {
    /// The start of a line whose end has not arrived.
    pending: Vec<u8>,
}

impl Lines {
    /// Returns the lines that `chunk` completes, up to the first line that can't be read. After such
    /// a line, the caller must reconnect.
    pub fn take(&mut self, chunk: &[u8]) -> Vec<Result<Message, String>> {
        let mut messages = Vec::new();
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            self.pending.extend_from_slice(piece);
            if self.pending.len() > MAX_LINE_BYTES {
                messages.push(Err("a line is longer than the limit of 16 MiB".into()));
            } else if let Some(line) = self.pending.strip_suffix(b"\n") {
                messages.push(parse_message(line));
                self.pending.clear();
            }
            if matches!(messages.last(), Some(Err(_))) {
                break;
            }
        }
        messages
    }
}

fn parse_message(line: &[u8]) -> Result<Message, String> {
    let line = str::from_utf8(line).map_err(|_| "a line is not text")?;
    serde_json::from_str(line).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::config::Config;
    use crate::state::FeedState;

    #[test]
    fn a_bad_line_stops_the_gate_at_that_line_however_the_feed_is_cut() {
        let config = "proxy: {listen: ':0', upstream: 'http://a'}\n\
            follow: {urls: 'https://b', token_file: t}";
        let startup = Config::parse(config, "".as_ref(), &|_| None).unwrap().startup;
        let good = br#"{"heartbeat":{}}
            {"change":{"cursor":{"position":7,"tag":1},"body":{"lifted":"w"}}}"#;
        for bad in [&b"\n\xff\n"[..], b"\n\n"] {
            let sent = [good, bad].concat();
            for size in 1..=sent.len() {
                let feed = FeedState::new(&startup);
                let mut lines = Lines::default();
                let taken =
                    sent.chunks(size).try_for_each(|part| feed.apply(lines.take(part), drop));
                assert!(taken.is_err(), "{bad:?} {size}");
                assert!(feed.check(Instant::now).is_err(), "{bad:?} {size}");
                assert_eq!(feed.cursor().unwrap().position, 7);
            }
        }
    }
}
