//! Follows the frames of an HTTP/2 connection.

/// Follows HTTP/2's frames just far enough to know when a block of headers is under way, and to
/// tell a body from pings and the like.
#[derive(Default)]
pub(super) struct Frames {
    header: [u8; 9],
    filled: usize,
    payload_left: usize,
    pub in_head: bool,
}

impl Frames {
    /// Returns whether any of the bytes were a body's.
    pub fn follow(&mut self, mut bytes: &[u8], head_ended: impl Fn()) -> bool {
        const DATA: u8 = 0;
        const HEADERS: u8 = 1;
        const END_HEADERS: u8 = 4;
        let mut body = false;
        while let Some((&next, rest)) = bytes.split_first() {
            if let Some(slot) = self.header.get_mut(self.filled) {
                (*slot, bytes) = (next, rest);
                self.filled += 1;
                if let [high, middle, low, kind] = self.header[..self.filled] {
                    self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                    self.in_head |= kind == HEADERS;
                }
            } else {
                body |= self.header[3] == DATA;
                let skipped = self.payload_left.min(bytes.len());
                (self.payload_left, bytes) = (self.payload_left - skipped, &bytes[skipped..]);
            }
            if self.filled == self.header.len() && self.payload_left == 0 {
                self.filled = 0;
                // Only CONTINUATION may follow an unfinished HEADERS, and it has the same flag.
                if self.in_head && self.header[4] & END_HEADERS != 0 {
                    self.in_head = false;
                    head_ended();
                }
            }
        }
        body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_lasts_from_its_frames_type_to_the_end_of_its_block_however_it_is_cut() {
        let frame = |kind, flags, length: u8| {
            [vec![0, 0, length, kind, flags, 0, 0, 0, 1], vec![1; length.into()]].concat()
        };
        let (ping, data) = (frame(6, 0, 8), frame(0, 4, 20));
        let head = [frame(1, 0, 5), frame(9, 0, 0), frame(9, 4, 3)].concat();
        let bytes = [&ping[..], &head, &data].concat();
        let under_way = ping.len() + 4..ping.len() + head.len();
        for size in 1..=bytes.len() {
            let (mut frames, mut read) = (Frames::default(), 0);
            for piece in bytes.chunks(size) {
                let body = frames.follow(piece, || ());
                read += piece.len();
                assert_eq!(body, read > bytes.len() - 20, "{read} by {size}");
                assert_eq!(frames.in_head, under_way.contains(&read), "{read} by {size}");
            }
        }
    }
}
