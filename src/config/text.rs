//! Bytes to text, however the file was saved.

use super::Problem;

/// Decodes UTF-8, UTF-16 or UTF-32, drops byte-order marks, and ends every line with `\n`.
/// A legacy code page can't be told from the next one, so it is an error and not a guess.
pub fn decode(bytes: Vec<u8>) -> Result<String, Problem> {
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
    // Joining files leaves their marks at the starts of lines.
    if !text.is_ascii() {
        text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    }
    // The end-of-file mark of DOS, which `copy a+b` still appends.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    match text.find('\0') {
        None => Ok(text),
        Some(at) => Err(Problem::at(
            line_after(&text.as_bytes()[..at]),
            "this line holds a NUL byte: the file is damaged, or UTF-16 was appended to it",
        )),
    }
}

/// A character that comes from pasting out of a chat or a document, and would stop a value from
/// matching without anyone seeing why.
pub fn stray_character(value: &str) -> Option<String> {
    if value.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return None;
    }
    let invisible = |c: char| {
        c.is_control()
            || (c.is_whitespace() && c != ' ')
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
            || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{fffd}')
    };
    let found = |kind, c: char| format!("{kind} (U+{:04X})", u32::from(c));
    let quote = value.chars().next().filter(|c| matches!(c, '\u{2018}'..='\u{201f}' | '«' | '»'));
    let dash = value.chars().find(|c| matches!(c, '\u{2010}'..='\u{2015}' | '\u{2212}'));
    // macOS keeps `é` as two characters in file names, and providers send it as one. So it is with
    // the voicing marks of kana and the vowels of Hangul.
    let accent = value.chars().find(
        |c| matches!(c, '\u{300}'..='\u{36f}' | '\u{3099}' | '\u{309a}' | '\u{1161}'..='\u{1175}'),
    );
    (value.chars().find(|&c| invisible(c)).map(|c| found("an invisible character", c)))
        .or(quote.map(|c| found("a typographic quote", c)))
        .or(dash.map(|c| found("a typographic dash", c)))
        .or(accent.map(|c| found("an accent that is apart from its letter", c)))
}

fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|&&byte| byte == b'\n').count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (units, rest) = bytes.as_chunks();
    // `echo id >> file` adds ASCII, which would read as valid Chinese.
    let appended = bytes.windows(5).any(|run| {
        run[4] == b'\n' && run[..4].iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r'))
    }) && bytes.ends_with(b"\n")
        && !bytes.ends_with(b"\0\n");
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty() && !appended).ok_or_else(|| broken("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Problem> {
    let (units, rest) = bytes.as_chunks();
    let text = units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect::<Option<String>>();
    text.filter(|_| rest.is_empty()).ok_or_else(|| broken("UTF-32"))
}

fn broken(encoding: &str) -> Problem {
    Problem::new(format!(
        "the file starts as {encoding} but is cut short or goes on in another encoding; save it as UTF-8"
    ))
}

/// The words of a token as people tend to paste it: in quotes, or after a header's name or `Bearer`.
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
    fn a_decomposed_letter_is_doubted() {
        for decomposed in ["Jose\u{301}", "か\u{3099}", "\u{1100}\u{1161}"] {
            assert!(stray_character(decomposed).unwrap().contains("apart from its letter"));
        }
        assert_eq!(stray_character("José が 가 हिन्दी"), None);
    }
}
