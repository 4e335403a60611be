//! Follows the frames of a WebSocket.

/// Follows frame lengths through a byte stream.
#[derive(Default)]
pub(super) struct Frames {
    header: Vec<u8>,
    payload_left: u64,
}

impl Frames {
    pub fn at_boundary(&self) -> bool {
        self.header.is_empty() && self.payload_left == 0
    }

    /// How many bytes can follow without starting another frame.
    pub fn room(&self) -> usize {
        let payload = usize::try_from(self.payload_left).unwrap_or(usize::MAX);
        if self.header.is_empty() { payload } else { 1 }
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

    /// `None` until the header is complete. A server's frames are never masked.
    fn payload_length(&self) -> Option<u64> {
        match (self.header.get(1)? & 0x7f, &self.header[2..]) {
            (126, long) => Some(u16::from_be_bytes(long.try_into().ok()?).into()),
            (127, long) => Some(u64::from_be_bytes(long.try_into().ok()?)),
            (short, _) => Some(short.into()),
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
        for piece in [1, 3, 1000] {
            let mut tracker = Frames::default();
            for frame in &frames {
                let (last, body) = frame.split_last().unwrap();
                body.chunks(piece).for_each(|bytes| tracker.advance(bytes));
                assert!(!tracker.at_boundary());
                tracker.advance(&[*last]);
                assert!(tracker.at_boundary());
            }
        }
    }
}
