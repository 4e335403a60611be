//! Splits the bytes of one feed connection into messages, however they are cut into chunks.

use super::blocks::{self, Header, Kind, MAX_BLOCK_BYTES};
use crate::api_types::feed::Message;

pub(super) const MAX_LINE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Lines {
    /// The start of a line or of a block whose end has not arrived.
    pending: Vec<u8>,
    /// The header of the block that is arriving.
    block: Option<Header>,
}

impl Lines {
    /// Returns the messages that `chunk` completes, up to the first message that can't be read.
    /// After such a message, the caller must reconnect.
    ///
    /// The messages come in batches, and a block ends its batch. So only one block at a time is
    /// inflated, however many blocks `chunk` holds.
    pub fn take(&mut self, mut chunk: &[u8]) -> impl Iterator<Item = Vec<Result<Message, String>>> {
        std::iter::from_fn(move || {
            let mut messages = Vec::new();
            if let Err(cause) = self.take_batch(&mut chunk, &mut messages) {
                messages.push(Err(cause));
                chunk = &[];
            }
            (!messages.is_empty() || !chunk.is_empty()).then_some(messages)
        })
    }

    fn take_batch(
        &mut self,
        chunk: &mut &[u8],
        messages: &mut Vec<Result<Message, String>>,
    ) -> Result<(), String> {
        while !chunk.is_empty() {
            if let Some(Header::Block { kind, bytes }) = self.block {
                messages.extend(self.take_block(chunk, kind, bytes)?.into_iter().map(Ok));
                break;
            }
            messages.extend(self.take_line(chunk)?.map(Ok));
        }
        Ok(())
    }

    /// Returns no message until the block is whole.
    fn take_block(
        &mut self,
        chunk: &mut &[u8],
        kind: Kind,
        bytes: usize,
    ) -> Result<Vec<Message>, String> {
        self.keep(chunk, chunk.len().min(bytes - self.pending.len()));
        if self.pending.len() < bytes {
            return Ok(Vec::new());
        }
        let parts = blocks::decode(kind, &self.pending)?;
        self.pending.clear();
        self.block = None;
        Ok(parts.into_iter().map(Message::Part).collect())
    }

    /// Returns `None` until the line is whole, and for the header of a block.
    fn take_line(&mut self, chunk: &mut &[u8]) -> Result<Option<Message>, String> {
        let end = chunk.iter().position(|&byte| byte == b'\n');
        self.keep(chunk, end.map_or(chunk.len(), |end| end + 1));
        if self.pending.len() > MAX_LINE_BYTES {
            return Err("a line is longer than the limit of 16 MiB".into());
        }
        let Some(line) = self.pending.strip_suffix(b"\n") else { return Ok(None) };
        let line = str::from_utf8(line).map_err(|_| "a line is not text")?;
        let message = match serde_json::from_str(line) {
            Ok(message) => Some(message),
            Err(error) => {
                let header = serde_json::from_str(line).map_err(|_| error.to_string())?;
                let Header::Block { bytes: 1..=MAX_BLOCK_BYTES, .. } = header else {
                    return Err("a block is empty, or longer than the limit of 16 MiB".into());
                };
                self.block = Some(header);
                None
            }
        };
        self.pending.clear();
        Ok(message)
    }

    /// Moves the first `length` bytes of `chunk` to `pending`.
    fn keep(&mut self, chunk: &mut &[u8], length: usize) {
        let (kept, rest) = chunk.split_at(length);
        self.pending.extend_from_slice(kept);
        *chunk = rest;
    }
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
                let taken = sent
                    .chunks(size)
                    .try_for_each(|part| feed.apply(lines.take(part).flatten(), drop));
                assert!(taken.is_err(), "{bad:?} {size}");
                assert!(feed.check(Instant::now).is_err(), "{bad:?} {size}");
                assert_eq!(feed.cursor().unwrap().position, 7);
            }
        }
    }
}
