//! Splits and expands a fuzzer's input.
//!
//! Inputs are text wherever they can be, so that people can read a seed or a failing input.

const REPEATS: usize = 10_000;
const MAX_PIECE_BYTES: usize = 12;

/// Splits the input at lines of `===`. A missing section is empty.
pub fn sections<const N: usize>(text: &str) -> [&str; N] {
    let mut parts = text.splitn(N, "\n===\n");
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

/// Repeats the first two short pieces in `«…»`, so that a small input can nest deeply enough to
/// overflow a stack, or run long enough to show quadratic work.
pub fn stretched(text: &str) -> String {
    let mut long = String::new();
    let mut rest = text;
    for _ in 0..2 {
        if let Some((before, after)) = rest.split_once('«')
            && let Some((piece, after)) = after.split_once('»')
            && piece.len() <= MAX_PIECE_BYTES
        {
            long.extend([before, &piece.repeat(REPEATS)]);
            rest = after;
        }
    }
    long + rest
}
