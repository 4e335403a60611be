//! Turns an input into a stream of bytes, and into ways to split that stream into reads.
//!
//! The first eight bytes of the input are the sizes of the reads, which repeat. The rest is the
//! stream.

use std::ops::Range;

/// An input is too short for a long frame. So a target completes the last frame with zeros, if it
/// ends within this many bytes.
const MAX_PADDED_BYTES: usize = 1 << 17;

pub struct Stream {
    pub bytes: Vec<u8>,
    read_sizes: [u8; 8],
    /// How many of the bytes came from the input.
    given: usize,
}

impl Stream {
    pub fn new(input: &[u8]) -> Option<Self> {
        let (&read_sizes, bytes) = input.split_first_chunk()?;
        Some(Self { bytes: bytes.into(), read_sizes, given: bytes.len() })
    }

    pub fn pad_to(&mut self, end: usize) {
        if (self.given..=MAX_PADDED_BYTES).contains(&end) {
            self.bytes.resize(end, 0);
        }
    }

    /// Returns the stream as one read, as single bytes, and in the input's sizes. A read may be
    /// empty. The padding is split only before its last byte.
    pub fn splits(&self) -> [Vec<Range<usize>>; 3] {
        let whole = std::iter::once(0..self.bytes.len()).collect();
        [whole, self.split(&[1]), self.split(&self.read_sizes)]
    }

    fn split(&self, sizes: &[u8]) -> Vec<Range<usize>> {
        let mut cuts = vec![0];
        let mut position = 0;
        for &size in sizes.iter().cycle().take(self.given) {
            position += usize::from(size);
            if position >= self.given {
                break;
            }
            cuts.push(position);
        }
        cuts.extend([self.bytes.len().saturating_sub(1), self.bytes.len()]);
        cuts.windows(2).map(|cut| cut[0]..cut[1]).collect()
    }
}
