//! Checks the HTTP/2 frame follower against a parser that sees the whole stream at once.
//!
//! The input is a `Stream` of what follows the connection's preface.

#![no_main]

use bailiff::server::FrameFollower;
use bailiff_fuzz::stream::Stream;
use libfuzzer_sys::fuzz_target;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const END_HEADERS: u8 = 4;

/// The last frame may end beyond the stream, and may lack its flags.
struct Frame {
    start: usize,
    end: usize,
    frame_type: u8,
    flags: u8,
}

/// What is true of one byte of the stream.
#[derive(Clone, Copy, Default)]
struct Facts {
    is_data: bool,
    ends_head: bool,
    /// Whether a head is under way once this byte has been read.
    leaves_head_open: bool,
}

fuzz_target!(|input: &[u8]| {
    let Some(mut stream) = Stream::new(input) else { return };
    stream.pad_to(parse(&stream.bytes).last().map_or(0, |frame| frame.end));
    let facts = facts_of(&stream.bytes);
    for reads in stream.splits() {
        let mut follower = FrameFollower::default();
        for read in reads {
            let progress = follower.advance(&stream.bytes[read.clone()]);
            let of_read = &facts[read.clone()];
            let in_head = facts[..read.end].last().is_some_and(|byte| byte.leaves_head_open);
            assert_eq!(progress.had_data, of_read.iter().any(|byte| byte.is_data), "{read:?}");
            assert_eq!(progress.head_ended, of_read.iter().any(|byte| byte.ends_head), "{read:?}");
            assert_eq!(follower.is_in_head(), in_head, "{read:?}");
        }
    }
});

fn parse(bytes: &[u8]) -> Vec<Frame> {
    let mut frames = Vec::new();
    let mut start = 0;
    while let Some(&[high, middle, low, frame_type, ref rest @ ..]) = bytes.get(start..) {
        let length = usize::from(high) << 16 | usize::from(middle) << 8 | usize::from(low);
        let end = start + 9 + length;
        frames.push(Frame { start, end, frame_type, flags: rest.first().copied().unwrap_or(0) });
        start = end;
    }
    frames
}

fn facts_of(bytes: &[u8]) -> Vec<Facts> {
    let mut facts = vec![Facts::default(); bytes.len()];
    // A head runs from the type byte of a HEADERS frame to the end of the first frame that has the
    // flag. h2 refuses any other frame within a head, so the type of that frame does not matter.
    let mut head_start = None;
    for Frame { start, end, frame_type, flags } in parse(bytes) {
        if frame_type == DATA {
            for byte in facts.iter_mut().take(end).skip(start + 9) {
                byte.is_data = true;
            }
        }
        if frame_type == HEADERS {
            head_start.get_or_insert(start + 3);
        }
        if flags & END_HEADERS != 0
            && end <= bytes.len()
            && let Some(from) = head_start.take()
        {
            open_head(&mut facts[from..end - 1]);
            facts[end - 1].ends_head = true;
        }
    }
    open_head(&mut facts[head_start.unwrap_or(bytes.len())..]);
    facts
}

fn open_head(facts: &mut [Facts]) {
    for byte in facts {
        byte.leaves_head_open = true;
    }
}
