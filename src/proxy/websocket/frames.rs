//! Follows the frames that a WebSocket server sends (RFC 6455, section 5.2).
//!
//! The tunnel may add a close frame of its own only between two frames, so it needs to know where
//! frames end. The follower reads frame headers and skips payloads. It validates nothing, and its
//! results do not depend on how the bytes are split into writes.

/// The second byte of a frame holds the mask bit, and seven bits of length.
const LENGTH_BITS: u8 = 0x7f;
const LENGTH_IN_16_BITS: u8 = 126;
const LENGTH_IN_64_BITS: u8 = 127;

#[derive(Default)]
pub struct FrameFollower {
    /// The bytes so far of a frame header that is not complete. There are at most nine.
    header: Vec<u8>,
    payload_left: u64,
}

impl FrameFollower {
    pub fn is_between_frames(&self) -> bool {
        self.header.is_empty() && self.payload_left == 0
    }

    /// How many more bytes are known to belong to the current frame.
    pub fn known_remainder(&self) -> usize {
        if self.header.is_empty() {
            usize::try_from(self.payload_left).unwrap_or(usize::MAX)
        } else {
            1
        }
    }

    pub fn advance(&mut self, mut bytes: &[u8]) {
        while let [first, rest @ ..] = bytes {
            if self.payload_left > 0 {
                let skipped = self.payload_left.min(bytes.len() as u64);
                self.payload_left -= skipped;
                bytes = &bytes[skipped as usize..];
                continue;
            }
            self.header.push(*first);
            bytes = rest;
            if let Some(length) = self.payload_length() {
                self.payload_left = length;
                self.header.clear();
            }
        }
    }

    /// Returns `None` until the header is complete. A server's frames never have a masking key.
    fn payload_length(&self) -> Option<u64> {
        let [_, second, extended @ ..] = &self.header[..] else { return None };
        match second & LENGTH_BITS {
            LENGTH_IN_16_BITS => Some(u16::from_be_bytes(extended.try_into().ok()?).into()),
            LENGTH_IN_64_BITS => Some(u64::from_be_bytes(extended.try_into().ok()?)),
            length => Some(length.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn boundaries_are_found_however_the_bytes_are_split() {
        let frames = [
            vec![0x89, 0],
            vec![0x81, 2, 126, 127],
            [vec![0x82, 126, 1, 0], vec![0x88; 256]].concat(),
            [vec![0x82, 127, 0, 0, 0, 0, 0, 1, 0, 0], vec![1; 65_536]].concat(),
        ];
        for size in [1, 3, 1000] {
            let mut follower = FrameFollower::default();
            for frame in &frames {
                let (last, start) = frame.split_last().unwrap();
                for piece in start.chunks(size) {
                    follower.advance(piece);
                }
                assert!(!follower.is_between_frames());
                follower.advance(&[*last]);
                assert!(follower.is_between_frames());
            }
        }
    }
}
