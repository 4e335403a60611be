//! Splits the bytes of one feed connection into messages, however they are cut into chunks.

use crate::api_types::feed::Message;
use crate::policy::warrant::WarrantIndex;
use crate::state::FeedState;

const MAX_LINE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Lines {
    /// The start of a line whose end has not arrived.
    pending: Vec<u8>,
}

impl Lines {
    /// Applies the lines that `chunk` completes. After an error, the caller must reconnect.
    pub fn take(
        &mut self,
        chunk: &[u8],
        feed: &FeedState,
        publish: impl FnOnce(WarrantIndex),
    ) -> Result<(), String> {
        let chunk_start = self.pending.len();
        self.pending.extend_from_slice(chunk);
        if let Some(last_newline) = chunk.iter().rposition(|&byte| byte == b'\n') {
            let end = chunk_start + last_newline;
            let lines = self.pending[..end].split(|&byte| byte == b'\n');
            feed.apply(lines.map(parse_message), publish)?;
            self.pending.drain(..=end);
        } else if self.pending.len() > MAX_LINE_BYTES {
            return Err("a line of the feed is longer than the limit of 16 MiB".into());
        }
        Ok(())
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
                let taken = sent.chunks(size).try_for_each(|part| lines.take(part, &feed, drop));
                assert!(taken.is_err(), "{bad:?} {size}");
                assert!(feed.check(Instant::now).is_err(), "{bad:?} {size}");
                assert_eq!(feed.cursor().unwrap().position, 7);
            }
        }
    }
}
