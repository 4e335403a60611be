//! The compact form of a snapshot's revocations and warrants.
//!
//! A block is a line such as `{"block":{"kind":"revoked","bytes":1000}}`, and then that many bytes.
//! It stands for the same `part` lines that a gate gets if it does not ask for blocks. Nothing is
//! lost: every id and every expiry is exact.

use miniz_oxide::deflate::compress_to_vec;
use miniz_oxide::inflate::decompress_to_vec_with_limit;
use prost::Message as _;
use serde::{Deserialize, Serialize};

use crate::api_types::feed::{Change, IssuedWarrant};
use crate::policy::revocation::RevocationId;

/// The limit for a block as it arrives, and also for its text once it is inflated.
pub(super) const MAX_BLOCK_BYTES: usize = 16 << 20;
const COMPRESSION_LEVEL: u8 = 6;
const MICROS_PER_SECOND: i64 = 1_000_000;

/// The line before a block.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Header {
    Block { kind: Kind, bytes: usize },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    /// A [`Revoked`], in the encoding of Protocol Buffers.
    Revoked,
    /// One warrant on each line, as JSON, compressed with DEFLATE.
    Warrants,
}

/// Revocations whose ids start with the same byte, in the order of their expiries. Ids are digests,
/// so the rest of an id can't be compressed. The step to the next expiry takes a byte or two.
#[derive(prost::Message)]
struct Revoked {
    /// The first byte of every id, and then the other 31 bytes of each id.
    #[prost(bytes = "vec", tag = "1")]
    ids: Vec<u8>,
    /// How many microseconds make one unit of `steps`.
    #[prost(int64, tag = "2")]
    unit: i64,
    /// For each id, its expiry less the expiry before it. The first step is from 0.
    #[prost(int64, repeated, tag = "3")]
    steps: Vec<i64>,
}

pub fn encode_revoked(mut entries: Vec<(RevocationId, i64)>) -> Vec<u8> {
    let group = |&(id, expires): &(RevocationId, i64)| (id.0[0], unit_of(expires));
    entries.sort_unstable_by_key(|entry| (group(entry), entry.1));
    let mut blocks = Vec::new();
    for entries in entries.chunk_by(|one, other| group(one) == group(other)) {
        let (first_byte, unit) = group(&entries[0]);
        let mut revoked = Revoked { ids: vec![first_byte], unit, steps: Vec::new() };
        let mut before = 0;
        for (id, expires) in entries {
            revoked.ids.extend_from_slice(&id.0[1..]);
            revoked.steps.push((expires / unit).wrapping_sub(before));
            before = expires / unit;
        }
        blocks.append(&mut block(Kind::Revoked, &revoked.encode_to_vec()));
    }
    blocks
}

pub fn encode_warrants(warrants: &[IssuedWarrant]) -> Vec<u8> {
    block(Kind::Warrants, &compress_to_vec(&json_lines(warrants), COMPRESSION_LEVEL))
}

/// Writes each value as one line of JSON.
pub fn json_lines(values: impl IntoIterator<Item = impl Serialize>) -> Vec<u8> {
    let mut lines = Vec::new();
    for value in values {
        // Writing to memory cannot fail, and every map of the feed has strings as its keys.
        let _ = serde_json::to_writer(&mut lines, &value);
        lines.push(b'\n');
    }
    lines
}

/// Returns the parts of a snapshot that a block stands for.
pub(super) fn decode(kind: Kind, bytes: &[u8]) -> Result<Vec<Change>, String> {
    let parts = match kind {
        Kind::Revoked => decode_revoked(bytes).map(|entries| vec![Change::Revoked(entries)]),
        Kind::Warrants => decode_warrants(bytes),
    };
    parts.map_err(|cause| format!("a block is not valid: {cause}"))
}

/// Nearly every expiry is a whole second. The others go into blocks of their own, so that they
/// don't make every step longer.
fn unit_of(expires: i64) -> i64 {
    if expires % MICROS_PER_SECOND == 0 { MICROS_PER_SECOND } else { 1 }
}

fn block(kind: Kind, bytes: &[u8]) -> Vec<u8> {
    [&json_lines([Header::Block { kind, bytes: bytes.len() }]), bytes].concat()
}

fn decode_revoked(bytes: &[u8]) -> Result<Vec<(RevocationId, i64)>, String> {
    let Revoked { ids, unit, steps } = Revoked::decode(bytes).map_err(|error| error.to_string())?;
    let (&first_byte, tails) = ids.split_first().ok_or("it has no ids")?;
    let (tails, rest) = tails.as_chunks::<31>();
    if !rest.is_empty() || tails.len() != steps.len() || unit <= 0 {
        return Err("the ids and the expiries do not match".into());
    }
    let mut entries = Vec::with_capacity(tails.len());
    let mut units = 0_i64;
    for (tail, step) in tails.iter().zip(steps) {
        let mut id = [first_byte; 32];
        id[1..].copy_from_slice(tail);
        units = units.wrapping_add(step);
        let expires = units.checked_mul(unit).ok_or("an expiry is out of range")?;
        entries.push((RevocationId(id), expires));
    }
    Ok(entries)
}

fn decode_warrants(bytes: &[u8]) -> Result<Vec<Change>, String> {
    let text =
        decompress_to_vec_with_limit(bytes, MAX_BLOCK_BYTES).map_err(|error| error.to_string())?;
    let text = str::from_utf8(&text).map_err(|error| error.to_string())?;
    let warrants = text.lines().map(|line| serde_json::from_str(line).map(Change::Warrant));
    warrants.collect::<Result<_, _>>().map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::api_types::feed::Message;
    use crate::feed::Lines;

    fn read(feed: &[u8], chunk_bytes: usize) -> Result<Vec<Message>, String> {
        let mut lines = Lines::default();
        let mut messages = Vec::new();
        for chunk in feed.chunks(chunk_bytes) {
            for message in lines.take(chunk).flatten() {
                messages.push(message?);
            }
        }
        Ok(messages)
    }

    fn with_few_first_bytes(mut id: [u8; 32]) -> [u8; 32] {
        id[0] %= 3;
        id
    }

    proptest! {
        #[test]
        fn every_id_and_expiry_arrives_exactly(
            mut entries in prop::collection::vec(
                (any::<[u8; 32]>().prop_map(with_few_first_bytes), prop_oneof![
                    any::<i64>(),
                    any::<i32>().prop_map(|seconds| i64::from(seconds) * MICROS_PER_SECOND),
                    Just(i64::MIN),
                    Just(i64::MAX),
                ]),
                0..20,
            ),
            chunk_bytes in 1..200_usize,
        ) {
            let sent = entries.iter().map(|&(id, expires)| (RevocationId(id), expires)).collect();
            let mut arrived = Vec::new();
            for message in read(&encode_revoked(sent), chunk_bytes).unwrap() {
                let Message::Part(Change::Revoked(part)) = message else { unreachable!() };
                arrived.extend(part.iter().map(|&(id, expires)| (id.0, expires)));
            }
            entries.sort_unstable();
            arrived.sort_unstable();
            prop_assert_eq!(arrived, entries);
        }
    }

    #[test]
    fn a_block_that_is_damaged_or_too_large_is_an_error() {
        let revoked = |id_bytes, unit, steps: &[i64]| {
            let revoked = Revoked { ids: vec![7; id_bytes], unit, steps: steps.into() };
            block(Kind::Revoked, &revoked.encode_to_vec())
        };
        let deflated = |text: &[u8]| block(Kind::Warrants, &compress_to_vec(text, 1));
        let header = |bytes| json_lines([Header::Block { kind: Kind::Revoked, bytes }]);
        for (feed, cause) in [
            (revoked(33, 1, &[1]), "do not match"),
            (revoked(63, 1, &[1]), "do not match"),
            (revoked(0, 1, &[]), "no ids"),
            (revoked(32, 0, &[1]), "do not match"),
            (revoked(32, 2, &[i64::MAX]), "out of range"),
            (block(Kind::Revoked, b"\xff"), "not valid"),
            (block(Kind::Warrants, b"\xff"), "not valid"),
            (deflated(b"{\"heartbeat\":{}}\n"), "missing field"),
            (deflated(&vec![b' '; MAX_BLOCK_BYTES + 1]), "exceeded"),
            (header(MAX_BLOCK_BYTES + 1), "limit"),
            (header(0), "limit"),
            (b"{\"block\":{\"kind\":\"other\",\"bytes\":1}}\n".into(), "unknown variant"),
        ] {
            let error = read(&feed, usize::MAX).err().unwrap();
            assert!(error.contains(cause), "{error}");
        }
    }
}
