//! Computes the readings of a path, from the steps that servers take or skip on the way from a path
//! to its segments.

use percent_encoding::percent_decode;

use super::PathError;

/// A path as the parts between its slashes. A decoded segment need not be UTF-8.
pub(super) type Segments = Vec<Vec<u8>>;

/// The steps, in the order in which a server that takes all of them would. A server may skip any.
const STEPS: [fn(&Segments) -> Segments; 8] = [
    drop_parameters,
    // Each proxy or framework on the way may decode the path once more.
    decode,
    decode,
    decode,
    |path| split(path, b'/'),
    |path| split(path, b'\\'),
    // Decoding may have revealed a `;`.
    drop_parameters,
    drop_empty_segments,
];

/// Bounds the work that one path can cause, in bytes over all its readings.
const MAX_BYTES: usize = 512 * 1024;
/// What a segment costs besides its own bytes, which is the size of a `Vec`.
const SEGMENT_OVERHEAD_BYTES: usize = 24;

/// The readings of a path that is not plain.
#[derive(Clone, Debug)]
pub(super) struct Readings {
    pub written: Segments,
    /// The reading of each server that takes some of the steps, with its case folded. The first is
    /// that of a server that takes none.
    pub lenient: Vec<Segments>,
}

impl Readings {
    /// Returns `None` if the path is plain, which means that no step would change it.
    pub fn of(text: &str) -> Result<Option<Self>, PathError> {
        let rest = text.strip_prefix('/').ok_or(PathError::NotAbsolute)?;
        if is_plain(rest.as_bytes()) {
            return Ok(None);
        }
        let written = as_written(rest);
        let lenient = every_lenient(&written)?;
        Ok(Some(Self { written, lenient }))
    }
}

/// `rest` is a path without its first `/`. When in doubt this says no, which only costs time.
fn is_plain(rest: &[u8]) -> bool {
    let mut previous = b'/';
    for &byte in rest {
        let is_special = matches!(byte, 0..=b' ' | b'%' | b'\\' | b';' | b'#' | 0x7f..);
        let may_be_empty_or_dot_segment = previous == b'/' && matches!(byte, b'/' | b'.');
        if is_special || may_be_empty_or_dot_segment {
            return false;
        }
        previous = byte;
    }
    // A final slash makes an empty segment, except in the path `/`.
    previous != b'/' || rest.is_empty()
}

/// The segments of `rest`, a path without its first `/`, as they were sent. Only the bytes that a
/// client has to encode are decoded, so that a rule for `/café` matches.
pub(super) fn as_written(rest: &str) -> Segments {
    if rest.is_empty() {
        return Vec::new();
    }
    rest.split('/').map(|segment| decode_unsendable(segment.as_bytes())).collect()
}

/// The reading of a server that takes every step.
pub(super) fn most_lenient(written: &Segments) -> Segments {
    let mut path = written.clone();
    for step in STEPS {
        path = step(&path);
    }
    fold_case(&path)
}

fn every_lenient(written: &Segments) -> Result<Vec<Segments>, PathError> {
    if written.iter().any(|segment| segment.contains(&b'#')) {
        return Err(PathError::Forbidden);
    }
    if is_encoded_too_often(written) {
        return Err(PathError::TooManyReadings);
    }
    let readings = apply_every_subset_of_steps(written)?;
    for segment in readings.iter().flatten() {
        check_segment(segment)?;
    }
    Ok(readings.iter().map(fold_case).collect())
}

/// Returns each distinct result once, with `written` itself first.
fn apply_every_subset_of_steps(written: &Segments) -> Result<Vec<Segments>, PathError> {
    let mut readings = vec![written.clone()];
    let mut bytes = 0;
    for step in STEPS {
        // Each reading so far stays, for a server that skips this step.
        for position in 0..readings.len() {
            let next = step(&readings[position]);
            if readings.contains(&next) {
                continue;
            }
            bytes +=
                next.iter().map(|segment| segment.len() + SEGMENT_OVERHEAD_BYTES).sum::<usize>();
            if bytes > MAX_BYTES {
                return Err(PathError::TooManyReadings);
            }
            readings.push(next);
        }
    }
    Ok(readings)
}

/// Converts to lower case by way of upper case. Letters like `ı` and `ſ` then become the ASCII
/// letters that some servers take them for.
pub(super) fn fold_case(path: &Segments) -> Segments {
    let fold = |segment: &Vec<u8>| match str::from_utf8(segment) {
        Ok(text) if !text.is_ascii() => text.to_uppercase().to_lowercase().into_bytes(),
        Ok(_) | Err(_) => segment.to_ascii_lowercase(),
    };
    path.iter().map(fold).collect()
}

fn check_segment(segment: &[u8]) -> Result<(), PathError> {
    if matches!(segment.trim_ascii(), b"." | b"..") {
        return Err(PathError::DotSegment);
    }
    // Overlong UTF-8 and the `%u00XX` of IIS are two more ways to spell a dot or a slash.
    if segment.contains(&0)
        || segment.windows(2).any(starts_overlong_utf8)
        || segment.windows(4).any(|start| start.eq_ignore_ascii_case(b"%u00"))
    {
        return Err(PathError::Forbidden);
    }
    Ok(())
}

/// Whether two bytes could start an encoding of an ASCII character in more than one byte.
fn starts_overlong_utf8(pair: &[u8]) -> bool {
    matches!(pair, [0xc0 | 0xc1, 0x80..=0xbf] | [0xe0, 0x80 | 0x81] | [0xf0 | 0xf8 | 0xfc, 0x80])
}

/// Whether the path is still encoded after the three decodings in `STEPS`.
fn is_encoded_too_often(written: &Segments) -> bool {
    if !written.iter().any(|segment| segment.contains(&b'%')) {
        return false;
    }
    let decoded = decode(&decode(&decode(written)));
    decode(&decoded) != decoded
}

fn decode(path: &Segments) -> Segments {
    path.iter().map(|segment| percent_decode(segment).collect()).collect()
}

fn decode_unsendable(segment: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(segment.len());
    let mut rest = segment;
    while let [first, after_first @ ..] = rest {
        if let [b'%', high, low, after_escape @ ..] = rest
            && let Some(byte) = hex_byte([*high, *low])
            && is_unsendable(byte)
        {
            decoded.push(byte);
            rest = after_escape;
        } else {
            decoded.push(*first);
            rest = after_first;
        }
    }
    decoded
}

fn hex_byte(digits: [u8; 2]) -> Option<u8> {
    let mut byte = [0];
    hex::decode_to_slice(digits, &mut byte).ok()?;
    Some(byte[0])
}

/// Whether clients always percent-encode this byte in a path.
fn is_unsendable(byte: u8) -> bool {
    matches!(byte, b' ' | b'"' | b'<' | b'>' | b'`' | b'{' | b'}' | 0x80..)
}

fn drop_parameters(path: &Segments) -> Segments {
    let before_semicolon =
        |segment: &Vec<u8>| segment.iter().copied().take_while(|&byte| byte != b';').collect();
    path.iter().map(before_semicolon).collect()
}

fn drop_empty_segments(path: &Segments) -> Segments {
    path.iter().filter(|segment| !segment.is_empty()).cloned().collect()
}

fn split(path: &Segments, separator: u8) -> Segments {
    path.iter()
        .flat_map(|segment| segment.split(|&byte| byte == separator))
        .map(Vec::from)
        .collect()
}
