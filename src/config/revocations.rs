//! Parses a revocation file. Each line holds a `jti` or a revocation id, and then an optional
//! expiry.

use super::Problem;
use super::problem::{holds_token, shown};
use super::scalars::expiry;
use super::text::stray_character;
use crate::policy::revocation::{Entry, RevocationId, RevocationSet};
use crate::policy::time::Time;

pub const MAX_BYTES: u64 = 1 << 30;

/// The characters that may separate an id from its expiry. Spreadsheets write the last three.
const SEPARATORS: [char; 4] = [' ', '\t', ',', ';'];

/// Entries that expired at or before `horizon` are left out.
pub fn parse(text: &str, horizon: Time) -> Result<RevocationSet, Problem> {
    if text.trim().is_empty() {
        // An empty file may be one that is about to be written, or that a crash has truncated.
        return Err(Problem::new(
            "the file is empty; write a comment like `# none` to say there are none",
        ));
    }
    let lines = || text.lines().map(str::trim).enumerate().filter(|(_, line)| holds_entry(line));
    let mut set = RevocationSet::with_capacity(lines().count().min(text.len() / 8), text.len());
    for (index, line) in lines() {
        add_entry(&mut set, line, horizon).map_err(|cause| Problem::at(index + 1, cause))?;
    }
    Ok(set)
}

fn holds_entry(line: &str) -> bool {
    // Excel names its separator in a line like `sep=;`.
    !line.starts_with('#')
        && !matches!(line, "sep=," | "sep=;")
        && !line.trim_start_matches(SEPARATORS).is_empty()
}

fn add_entry(set: &mut RevocationSet, line: &str, horizon: Time) -> Result<(), String> {
    let (name, rest) = split_name(line)?;
    let before_comment = rest.split('#').next().unwrap_or_default();
    let expires = match before_comment.trim_matches(SEPARATORS).trim_matches(['"', '\'']) {
        "" => Time::MAX,
        text => expiry(text).map_err(|cause| format!("the expiry {}: {cause}", shown(text)))?,
    };
    if holds_token(name) {
        return Err(
            "this is a whole token; list its revocation id, which `bailiff explain` prints".into(),
        );
    }
    let id;
    let entry = if RevocationId::has_prefix(name) {
        id = name.parse()?;
        Entry::Id(&id)
    } else {
        Entry::TokenId(name)
    };
    if expires > horizon {
        set.insert(entry, expires).map_err(|full| full.to_string())?;
    }
    Ok(())
}

/// Splits a line into its id, which is the first word or the text in quotes, and the rest.
fn split_name(line: &str) -> Result<(&str, &str), String> {
    if let Some(quote) = line.chars().next().filter(|first| matches!(first, '"' | '\'')) {
        let quoted = line[1..].split_once(quote).filter(|(name, _)| !name.is_empty());
        return quoted.ok_or_else(|| "the quotes are empty or not closed".into());
    }
    let end = line.bytes().position(|byte| SEPARATORS.contains(&byte.into()));
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let mistake = match stray_character(name) {
        Some(stray) => format!("holds {stray}"),
        None if name.is_empty() => return Err("the id is missing".into()),
        None if name.contains('#') => "holds a `#`, and a comment needs a space before it".into(),
        None if name.starts_with(['[', '{']) => {
            "looks like JSON, and this file takes one id per line".into()
        }
        None if name == "-" || name.starts_with(['`', '*', '<', '•']) => {
            "looks like markup, and this file takes bare ids".into()
        }
        None => return Ok((name, rest)),
    };
    Err(format!("{} {mistake}. If it is right as it is, put it in quotes", shown(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_meant_as_an_expiry_does_not_lift_the_line() {
        for line in ["1001,1002", "tok-1 0", "tok-1 3600", "tok-1 0001-01-01T00:00:00Z"] {
            assert!(parse(line, Time::MIN).err().unwrap().cause.contains("long past"), "{line}");
        }
        assert!(parse("1001,1500000000\n1002 1999-01-01T00:00:00Z", Time::MIN).is_ok());
        let warrant = "warrants: [{id: w, expires: 3600, match: {subject: alice}}]";
        assert!(crate::config::warrants::parse(warrant, "w").is_err());
    }

    #[test]
    fn a_whole_token_is_an_error_that_does_not_show_it() {
        for token in ["eyJhbGciOiJIUzI1NiJ9.e30.c2ln", "s.0123456789abcdefghijklmn"] {
            let cause = parse(token, Time::MIN).err().unwrap().cause;
            assert!(cause.contains("a whole token") && !cause.contains(token), "{cause}");
        }
    }

    #[test]
    fn markup_around_an_id_is_an_error() {
        for line in ["`tok-1`", "```", "**tok-1**", "<tok-1>", "- 1001"] {
            let problem = parse(&format!("tok-0\n{line}\n"), Time::MIN).err().unwrap();
            assert_eq!(problem.line, Some(2), "{line}");
            assert!(problem.cause.contains("markup"), "{line}");
        }
        assert_eq!(parse("sep=;\n'*odd*'\n-dash;\n", Time::MIN).unwrap().len(), 2);
    }
}
