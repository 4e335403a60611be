//! The steps that servers take, or skip, on the way from a path to its segments.

use percent_encoding::percent_decode;

use super::PathFault;

pub type Segments = Vec<Vec<u8>>;

/// In the order that a server taking all of them would.
const STEPS: [fn(&Segments) -> Segments; 8] = [
    drop_parameters,
    decode,
    decode,
    decode,
    |path| split(path, b'/'),
    |path| split(path, b'\\'),
    drop_parameters,
    |path| path.iter().filter(|segment| !segment.is_empty()).cloned().collect(),
];

/// Bounds the work that one path can cause, in bytes over all its readings.
const BUDGET: usize = 512 * 1024;

#[derive(Clone, Debug)]
pub struct Unusual {
    pub written: Segments,
    /// Each with its case folded.
    pub lenient: Vec<Segments>,
}

impl Unusual {
    pub fn of(text: &str) -> Result<Option<Self>, PathFault> {
        let rest = text.strip_prefix('/').ok_or(PathFault::NotAbsolute)?;
        if is_plain(rest.as_bytes()) {
            return Ok(None);
        }
        let written = as_written(rest);
        let lenient = every_lenient(&written)?;
        Ok(Some(Self { written, lenient }))
    }
}

/// Whether no step would change the path, given without its first `/`.
pub fn is_plain(rest: &[u8]) -> bool {
    let mut previous = b'/';
    for &byte in rest {
        let odd = matches!(byte, 0..=b' ' | b'%' | b'\\' | b';' | b'#' | 0x7f..);
        if odd || (previous == b'/' && matches!(byte, b'/' | b'.')) {
            return false;
        }
        previous = byte;
    }
    previous != b'/' || rest.is_empty()
}

/// The segments as sent. Bytes that a client had no choice but to encode are decoded, so that a
/// rule for `/café` matches.
pub fn as_written(rest: &str) -> Segments {
    if rest.is_empty() {
        return Vec::new();
    }
    rest.split('/').map(|segment| decode_unsendable(segment.as_bytes())).collect()
}

/// The reading of a server that takes every step.
pub fn most_lenient(written: &Segments) -> Segments {
    fold(&STEPS.iter().fold(written.clone(), |path, step| step(&path)))
}

/// The reading of each server that takes some of the steps, with case folded.
pub fn every_lenient(written: &Segments) -> Result<Vec<Segments>, PathFault> {
    if written.iter().any(|segment| segment.contains(&b'#')) {
        return Err(PathFault::Forbidden);
    }
    if decode_once_too_often(written) {
        return Err(PathFault::TooManyReadings);
    }
    let mut readings = vec![written.clone()];
    let mut spent = 0;
    for step in STEPS {
        for at in 0..readings.len() {
            let next = step(&readings[at]);
            if !readings.contains(&next) {
                spent += next.iter().map(|segment| segment.len() + 24).sum::<usize>();
                if spent > BUDGET {
                    return Err(PathFault::TooManyReadings);
                }
                readings.push(next);
            }
        }
    }
    readings.iter().flatten().try_for_each(|segment| check(segment))?;
    Ok(readings.iter().map(fold).collect())
}

/// Through upper case, so that letters like `ı` and `ſ` meet the ASCII that some servers make of them.
pub fn fold(path: &Segments) -> Segments {
    let fold = |segment: &Vec<u8>| match str::from_utf8(segment) {
        Ok(text) if !text.is_ascii() => text.to_uppercase().to_lowercase().into_bytes(),
        _ => segment.to_ascii_lowercase(),
    };
    path.iter().map(fold).collect()
}

fn check(segment: &[u8]) -> Result<(), PathFault> {
    if matches!(segment.trim_ascii(), b"." | b"..") {
        return Err(PathFault::DotSegment);
    }
    // Overlong UTF-8 and IIS's `%u00XX` are two more ways to spell ASCII, a dot or a slash above all.
    let overlong = |pair: &[u8]| {
        matches!(
            pair,
            [0xc0 | 0xc1, 0x80..=0xbf] | [0xe0, 0x80 | 0x81] | [0xf0 | 0xf8 | 0xfc, 0x80]
        )
    };
    if segment.contains(&0)
        || segment.windows(2).any(overlong)
        || segment.windows(4).any(|start| start.eq_ignore_ascii_case(b"%u00"))
    {
        return Err(PathFault::Forbidden);
    }
    Ok(())
}

fn decode_once_too_often(written: &Segments) -> bool {
    written.iter().any(|segment| segment.contains(&b'%')) && {
        let thrice = decode(&decode(&decode(written)));
        decode(&thrice) != thrice
    }
}

fn decode(path: &Segments) -> Segments {
    path.iter().map(|segment| percent_decode(segment).collect()).collect()
}

fn decode_unsendable(segment: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(segment.len());
    let mut rest = segment;
    while let [first, after @ ..] = rest {
        let mut byte = [0];
        let unsendable = *first == b'%'
            && after.get(..2).is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok())
            && matches!(byte[0], b' ' | b'"' | b'<' | b'>' | b'`' | b'{' | b'}' | 0x80..);
        decoded.push(if unsendable { byte[0] } else { *first });
        rest = if unsendable { &after[2..] } else { after };
    }
    decoded
}

fn drop_parameters(path: &Segments) -> Segments {
    let before = |segment: &Vec<u8>| segment.iter().copied().take_while(|&b| b != b';').collect();
    path.iter().map(before).collect()
}

fn split(path: &Segments, separator: u8) -> Segments {
    path.iter()
        .flat_map(|segment| segment.split(|&byte| byte == separator))
        .map(Vec::from)
        .collect()
}
