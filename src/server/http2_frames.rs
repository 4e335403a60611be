//! Follows the frames in one direction of an HTTP/2 connection (RFC 9113, section 4.1).
//!
//! The timeouts need two facts that h2 does not report: whether a block of headers is under way,
//! and whether some bytes were part of a body or only pings and settings.
//!
//! The follower reads frame headers and skips payloads. It validates nothing, because h2 reads the
//! same bytes and ends the connection on an invalid frame. Its results do not depend on how the
//! bytes are split into reads, and it neither allocates nor panics on any input.

const FRAME_HEADER_BYTES: usize = 9;
const TYPE_OFFSET: usize = 3;
const FLAGS_OFFSET: usize = 4;

const TYPE_DATA: u8 = 0;
const TYPE_HEADERS: u8 = 1;
const FLAG_END_HEADERS: u8 = 4;

#[derive(Default)]
pub struct FrameFollower {
    /// The header of the current frame. Only the first `header_filled` bytes have arrived.
    header: [u8; FRAME_HEADER_BYTES],
    header_filled: usize,
    payload_left: usize,
    in_head: bool,
}

/// What a run of bytes contained.
#[derive(Default)]
pub struct Progress {
    /// Some of the bytes were the payload of a DATA frame.
    pub had_data: bool,
    /// A block of headers ended. Another block may have begun after it.
    pub head_ended: bool,
}

impl FrameFollower {
    /// This is true from the type byte of a HEADERS frame to the last byte of its header block.
    pub fn is_in_head(&self) -> bool {
        self.in_head
    }

    pub fn advance(&mut self, mut bytes: &[u8]) -> Progress {
        let mut progress = Progress::default();
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.header_filled < FRAME_HEADER_BYTES {
                self.push_header_byte(byte);
                bytes = rest;
            } else {
                progress.had_data |= self.header[TYPE_OFFSET] == TYPE_DATA;
                let skipped = self.payload_left.min(bytes.len());
                self.payload_left -= skipped;
                bytes = &bytes[skipped..];
            }
            let frame_is_complete =
                self.header_filled == FRAME_HEADER_BYTES && self.payload_left == 0;
            if frame_is_complete {
                self.header_filled = 0;
                // Only CONTINUATION may follow an unfinished HEADERS, and it has the same flag.
                if self.in_head && self.header[FLAGS_OFFSET] & FLAG_END_HEADERS != 0 {
                    self.in_head = false;
                    progress.head_ended = true;
                }
            }
        }
        progress
    }

    fn push_header_byte(&mut self, byte: u8) {
        self.header[self.header_filled] = byte;
        self.header_filled += 1;
        // A frame header starts with three bytes of length and one byte of type.
        if let [high, middle, low, frame_type] = self.header[..self.header_filled] {
            self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            self.in_head |= frame_type == TYPE_HEADERS;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPE_PING: u8 = 6;
    const TYPE_CONTINUATION: u8 = 9;

    fn frame(frame_type: u8, flags: u8, length: u8) -> Vec<u8> {
        [vec![0, 0, length, frame_type, flags, 0, 0, 0, 1], vec![1; length.into()]].concat()
    }

    #[test]
    fn a_head_lasts_from_its_type_byte_to_the_end_of_its_block_however_the_bytes_are_split() {
        let ping = frame(TYPE_PING, 0, 8);
        let head = [
            frame(TYPE_HEADERS, 0, 5),
            frame(TYPE_CONTINUATION, 0, 0),
            frame(TYPE_CONTINUATION, FLAG_END_HEADERS, 3),
        ]
        .concat();
        let data = frame(TYPE_DATA, FLAG_END_HEADERS, 20);
        let bytes = [&ping[..], &head, &data].concat();
        let head_end = ping.len() + head.len();
        let in_head = ping.len() + TYPE_OFFSET + 1..head_end;

        for size in 1..=bytes.len() {
            let mut follower = FrameFollower::default();
            let mut read = 0;
            for piece in bytes.chunks(size) {
                let progress = follower.advance(piece);
                let holds_head_end = read < head_end && head_end <= read + piece.len();
                read += piece.len();
                assert_eq!(progress.head_ended, holds_head_end, "{read} by {size}");
                assert_eq!(progress.had_data, read > bytes.len() - 20, "{read} by {size}");
                assert_eq!(follower.is_in_head(), in_head.contains(&read), "{read} by {size}");
            }
        }
    }
}
