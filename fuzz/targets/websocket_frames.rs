//! Checks the WebSocket frame follower against a parser that sees the whole stream at once.
//!
//! The input is a `Stream` of what a server sends. A server masks no frame.

#![no_main]

use bailiff::proxy::FrameFollower;
use bailiff_fuzz::stream::Stream;
use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| {
    let Some(mut stream) = Stream::new(input) else { return };
    stream.pad_to(boundaries(&stream.bytes).pop().unwrap());
    let boundaries = boundaries(&stream.bytes);
    let mut final_remainders = Vec::new();
    for reads in stream.splits() {
        let mut follower = FrameFollower::default();
        for read in reads {
            follower.advance(&stream.bytes[read.clone()]);
            let next = boundaries.get(boundaries.partition_point(|&boundary| boundary < read.end));
            let is_between_frames = next == Some(&read.end);
            assert_eq!(follower.is_between_frames(), is_between_frames, "{read:?}");
            // The tunnel finishes a frame by writing the remainder until none is left. So the
            // remainder must always make progress, and must never reach into the next frame.
            let remainder = follower.known_remainder();
            assert_eq!(remainder == 0, is_between_frames, "{read:?}");
            assert!(read.end.saturating_add(remainder) <= *next.unwrap_or(&usize::MAX), "{read:?}");
        }
        final_remainders.push(follower.known_remainder());
    }
    assert!(final_remainders.iter().all(|remainder| *remainder == final_remainders[0]));
});

/// Returns 0, and the end of each frame whose header is complete. The last end may lie beyond the
/// stream.
fn boundaries(bytes: &[u8]) -> Vec<usize> {
    let mut boundaries = vec![0];
    let mut start = 0;
    while let Some(length) = bytes.get(start..).and_then(frame_length) {
        start = start.saturating_add(length);
        boundaries.push(start);
    }
    boundaries
}

/// The length includes the header.
fn frame_length(frame: &[u8]) -> Option<usize> {
    let header = match frame.get(1)? & 0x7f {
        126 => 4,
        127 => 10,
        payload => return Some(2 + usize::from(payload)),
    };
    let digits = frame.get(2..header)?.iter();
    Some(digits.fold(0, |payload, &byte| payload << 8 | usize::from(byte)).saturating_add(header))
}
