//! Decodes a file's bytes however the file was saved, and finds what pasting has added to a value.

use super::Problem;

/// Decodes UTF-8, UTF-16 or UTF-32, drops byte-order marks, and ends every line with `\n`.
/// Legacy code pages can't be told apart, so a file in one of them is an error.
pub fn decode(bytes: Vec<u8>) -> Result<String, Problem> {
    // Without a byte-order mark, the zero bytes of the first character show the encoding.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(&bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            Problem::at(line_after(before), "this line is not UTF-8; save the file as UTF-8")
        })?,
    };
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    // Joining files leaves their byte-order marks at the starts of lines.
    if !text.is_ascii() {
        text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    }
    // This is the end-of-file mark of DOS, which `copy a+b` still appends.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    match text.find('\0') {
        None => Ok(text),
        Some(at) => Err(Problem::at(
            line_after(&text.as_bytes()[..at]),
            "this line holds a NUL byte: the file is damaged, or UTF-16 was appended to it",
        )),
    }
}

/// Describes a character that comes from pasting out of a chat or a document. Such a character
/// would stop a value from matching, and nobody would see why.
pub fn stray_character(value: &str) -> Option<String> {
    if value.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return None;
    }
    let describe = |kind, c: char| Some(format!("{kind} (U+{:04X})", u32::from(c)));
    if let Some(c) = value.chars().find(|&c| is_invisible(c)) {
        return describe("an invisible character", c);
    }
    if let Some(c) = value.chars().next().filter(|&c| is_typographic_quote(c)) {
        return describe("a typographic quote", c);
    }
    if let Some(c) = value.chars().find(|&c| is_typographic_dash(c)) {
        return describe("a typographic dash", c);
    }
    let c = value.chars().find(|&c| is_separate_accent(c))?;
    describe("an accent that is apart from its letter", c)
}

fn is_invisible(c: char) -> bool {
    c.is_control()
        || (c.is_whitespace() && c != ' ')
        || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{fffd}')
}

fn is_typographic_quote(c: char) -> bool {
    matches!(c, '\u{2018}'..='\u{201f}' | '«' | '»')
}

fn is_typographic_dash(c: char) -> bool {
    matches!(c, '\u{2010}'..='\u{2015}' | '\u{2212}')
}

/// macOS keeps `é` as two characters in file names, and providers send it as one character. The
/// same happens to the voicing marks of kana and to the vowels of Hangul.
fn is_separate_accent(c: char) -> bool {
    matches!(c, '\u{300}'..='\u{36f}' | '\u{3099}' | '\u{309a}' | '\u{1161}'..='\u{1175}')
}

fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|&&byte| byte == b'\n').count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (units, rest) = bytes.as_chunks();
    if !rest.is_empty() || has_appended_ascii(bytes) {
        return Err(broken("UTF-16"));
    }
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    characters.collect::<Result<_, _>>().map_err(|_| broken("UTF-16"))
}

/// `echo id >> file` appends ASCII to a UTF-16 file, and that would decode as valid Chinese.
fn has_appended_ascii(bytes: &[u8]) -> bool {
    let is_end_of_ascii_line = |run: &[u8]| {
        run[4] == b'\n' && run[..4].iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r'))
    };
    bytes.ends_with(b"\n")
        && !bytes.ends_with(b"\0\n")
        && bytes.windows(5).any(is_end_of_ascii_line)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Problem> {
    let (units, rest) = bytes.as_chunks();
    if !rest.is_empty() {
        return Err(broken("UTF-32"));
    }
    let characters = units.iter().map(|&bytes| char::from_u32(unit(bytes)));
    characters.collect::<Option<_>>().ok_or_else(|| broken("UTF-32"))
}

fn broken(encoding: &str) -> Problem {
    Problem::new(format!(
        "the file starts as {encoding} but is cut short or goes on in another encoding; save it as UTF-8"
    ))
}

/// The words of a pasted token, without quotes around it and without a header's name or `Bearer`.
pub fn pasted_words(pasted: &str) -> impl Iterator<Item = &str> {
    let is_label = |word: &&str| word.ends_with(':') || word.eq_ignore_ascii_case("bearer");
    pasted.trim().trim_matches(['"', '\'']).split_whitespace().skip_while(is_label)
}

/// A pasted token with its line breaks removed too. Use this only where a wrong guess does no harm.
pub fn unwrap_pasted(pasted: &str) -> String {
    pasted_words(pasted).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16le(text: &str) -> Vec<u8> {
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    #[test]
    fn every_unicode_encoding_and_line_ending_reads_alike() {
        let clean = "a: é\nb: 上\n";
        let marked = "\u{feff}a: é\r\nb: 上\r\n";
        let variants: [Vec<u8>; 8] = [
            marked.into(),
            "a: é\rb: 上\r".into(),
            "\u{feff}a: é\n\u{feff}b: 上\n\u{1a}".into(),
            utf16le(marked),
            utf16le(clean),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            clean.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        for bytes in variants {
            assert_eq!(decode(bytes).unwrap(), clean);
        }
    }

    #[test]
    fn what_cannot_be_read_for_sure_is_an_error() {
        assert_eq!(decode(b"a: 1\nb: \xe9\n".into()).unwrap_err().line, Some(2));
        assert_eq!(decode([b"one\n".into(), utf16le("two\n")].concat()).unwrap_err().line, Some(2));
        for appended in ["token-2\n", "token-22\n"] {
            assert!(decode([utf16le("\u{feff}one\n"), appended.into()].concat()).is_err());
        }
    }

    #[test]
    fn a_decomposed_letter_is_reported() {
        for decomposed in ["Jose\u{301}", "か\u{3099}", "\u{1100}\u{1161}"] {
            assert!(stray_character(decomposed).unwrap().contains("apart from its letter"));
        }
        assert_eq!(stray_character("José が 가 हिन्दी"), None);
    }
}
