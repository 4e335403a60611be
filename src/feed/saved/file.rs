//! The format of the saved file: on each line, a checksum, a space, and one record as JSON.
//!
//! A checksum covers its record and the checksum before it. So a line that is changed, moved or
//! left out is noticed, unless it is left out at the end.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};

use aws_lc_rs::digest::{Context, SHA256, digest};
use serde::{Deserialize, Serialize};
use url::Url;

use super::moment::Moment;
use crate::api_types::feed::Message;
use crate::feed::lines::MAX_LINE_BYTES;

/// The checksum is in hexadecimal digits, followed by a space.
const PREFIX_BYTES: usize = 2 * size_of::<Checksum>() + 1;

type Checksum = [u8; 8];

/// A record is written from a borrowed [`Message`], and read into an owned one.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Record<M = Message> {
    Header(Header),
    Feed(M),
    /// The file may lack the revocations that expired by this time, in Unix microseconds.
    PrunedThrough(i64),
    /// The records before this one were the authority's whole state at this moment.
    Complete(Moment),
}

/// The first record.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    /// Only the same release reads the file. Another release may understand more of a warrant than
    /// this release has kept.
    pub release: String,
    /// A digest of each URL in `follow.urls`, which could hold a secret.
    pub replicas: Vec<String>,
}

/// The checksum of the last line.
#[derive(Default)]
pub(super) struct Chain(Checksum);

/// Reads the records of a file, and checks each of them.
pub(super) struct Records {
    file: BufReader<File>,
    chain: Chain,
    line: Vec<u8>,
    bytes_read: u64,
}

impl Header {
    pub fn new(urls: &[Url]) -> Self {
        let url_digest = |url: &Url| hex::encode(digest(&SHA256, url.as_str().as_bytes()));
        Self {
            release: env!("CARGO_PKG_VERSION").into(),
            replicas: urls.iter().map(url_digest).collect(),
        }
    }
}

impl Chain {
    /// Returns the next line of the file, for a record that is given as JSON.
    pub fn line(&mut self, record: &[u8]) -> Vec<u8> {
        [self.prefix(record).as_bytes(), record, b"\n"].concat()
    }

    fn prefix(&mut self, record: &[u8]) -> String {
        let mut context = Context::new(&SHA256);
        context.update(&self.0);
        context.update(record);
        self.0.copy_from_slice(&context.finish().as_ref()[..size_of::<Checksum>()]);
        format!("{} ", hex::encode(self.0))
    }
}

impl Records {
    pub fn new(file: File) -> Self {
        Self {
            file: BufReader::new(file),
            chain: Chain::default(),
            line: Vec::new(),
            bytes_read: 0,
        }
    }

    /// Returns `None` at the end of the file.
    pub fn next(&mut self) -> io::Result<Option<Record>> {
        self.line.clear();
        let mut limited = (&mut self.file).take(2 * MAX_LINE_BYTES as u64);
        if limited.read_until(b'\n', &mut self.line)? == 0 {
            return Ok(None);
        }
        self.bytes_read += self.line.len() as u64;
        let line = self.line.strip_suffix(b"\n");
        match line.and_then(|line| line.split_at_checked(PREFIX_BYTES)) {
            Some((prefix, record)) if prefix == self.chain.prefix(record).as_bytes() => {
                Ok(Some(serde_json::from_slice(record)?))
            }
            Some(_) | None => Err(io::Error::other("the file is damaged")),
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// Returns what is needed to add lines after those that were read.
    pub fn into_parts(self) -> (File, Chain) {
        (self.file.into_inner(), self.chain)
    }
}

pub(super) fn encode(record: &Record<&Message>) -> Vec<u8> {
    // Writing to memory cannot fail, and every map in a record has strings as its keys.
    serde_json::to_vec(record).unwrap_or_default()
}
