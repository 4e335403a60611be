//! What commands read: files, secrets, answers and times.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};

use super::Failure;
use crate::config::scalars;
use crate::config::text::{self, pasted_words};
use crate::policy::time::Time;
use crate::state::system_time;

const MAX_BYTES: u64 = 1 << 20;

/// A file's text; `-` is standard input.
pub fn read(path: &Path) -> Result<String, Failure> {
    let (name, mut bytes) = (name_of(path), Vec::new());
    let read = match is_stdin(path) {
        true => io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes),
        false => std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)),
    };
    match read {
        Err(error) => Err(Failure::new(format!("cannot read {}: {error}", name.display()))),
        Ok(length) if length as u64 > MAX_BYTES => {
            Err(Failure::new(format!("{} is larger than the limit of 1 MiB", name.display())))
        }
        Ok(_) => Ok(text::decode(bytes).map_err(|problem| problem.in_file(name))?),
    }
}

pub fn name_of(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("standard input") } else { path }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// A secret's text, less the last line break. At a terminal it is asked for, and not shown.
pub fn secret(path: &Path, what: &str) -> Result<String, Failure> {
    let at_terminal = is_stdin(path) && io::stdin().is_terminal();
    let text = if at_terminal { ask_unseen(what)? } else { read(path)? };
    match text.trim_end_matches('\n') {
        "" => Err(Failure::new(format!("there is no {what} in {}", name_of(path).display()))),
        secret => Ok(secret.into()),
    }
}

pub fn token(path: &Path) -> Result<String, Failure> {
    one_token(&secret(path, "token")?, path)
}

fn one_token(text: &str, path: &Path) -> Result<String, Failure> {
    match pasted_words(text).collect::<Vec<_>>()[..] {
        [token] => Ok(token.into()),
        _ => Err(Failure::new(format!("{} must hold one token", name_of(path).display()))),
    }
}

/// A token as an argument gives it: itself, or `-` for standard input.
pub fn token_argument(argument: &str) -> Result<String, Failure> {
    match argument.trim() {
        "-" => token(Path::new("-")),
        // A custom token id may hold any character.
        word if !word.contains(char::is_whitespace) => Ok(word.into()),
        pasted => one_token(pasted, Path::new("the argument")),
    }
}

/// A file is read afresh each time, since its secret may be rotated; a pipe only once.
#[derive(Clone)]
pub struct SecretFile {
    path: PathBuf,
    typed: OnceLock<String>,
}

impl From<OsString> for SecretFile {
    fn from(path: OsString) -> Self {
        Self { path: path.into(), typed: OnceLock::new() }
    }
}

impl SecretFile {
    pub fn read(&self, what: &str) -> Result<String, Failure> {
        if let Some(typed) = self.typed.get() {
            return Ok(typed.clone());
        }
        let secret = secret(&self.path, what)?;
        let once = is_stdin(&self.path) || self.path.metadata().is_ok_and(|kind| !kind.is_file());
        Ok(if once { self.typed.get_or_init(|| secret).clone() } else { secret })
    }

    pub fn is_at(&self, other: &Path) -> bool {
        is_same_file(&self.path, other)
    }

    pub fn token(&self) -> Result<String, Failure> {
        one_token(&self.read("token")?, &self.path)
    }
}

pub fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

fn ask_unseen(what: &str) -> io::Result<String> {
    let usual = tcgetattr(io::stdin())?;
    let mut quiet = usual.clone();
    quiet.local_modes.remove(LocalModes::ECHO);
    quiet.local_modes.insert(LocalModes::ECHONL);
    tcsetattr(io::stdin(), OptionalActions::Now, &quiet)?;
    let answer = ask(&format!("Enter the {what} (it is not shown): "));
    tcsetattr(io::stdin(), OptionalActions::Now, &usual)?;
    answer
}

fn ask(question: &str) -> io::Result<String> {
    write!(io::stderr(), "{question}")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).map(|_| answer)
}

/// With nobody to ask, the answer is no.
pub fn confirm() -> Result<(), Failure> {
    if !io::stdin().is_terminal() {
        return Err(Failure::new("nothing was done; add --yes to go ahead"));
    }
    match ask("Go ahead? [y/N] ")?.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::new("nothing was done")),
    }
}

/// A time, or a duration from now.
pub fn future(text: &str) -> Result<Time, String> {
    match with_unit(text) {
        Some(span) => Ok(system_time().plus(span)),
        None => scalars::expiry(text).map_err(|cause| format!("{cause}; or a duration like `2h`")),
    }
}

/// A time, `now`, or a duration before now.
pub fn past(text: &str) -> Result<Time, String> {
    match with_unit(text) {
        Some(span) => Ok(system_time().minus(span)),
        None if text.eq_ignore_ascii_case("now") => Ok(system_time()),
        None => scalars::expiry(text).map_err(|_| {
            let cause = scalars::time(text).err().unwrap_or("as a time this is long past".into());
            format!("{cause}; or `now`, or a duration like `2h` for that long ago")
        }),
    }
}

/// A bare number is a Unix time, and `09:00` is no duration to anyone who types it.
fn with_unit(text: &str) -> Option<std::time::Duration> {
    scalars::duration(text).ok().filter(|_| text.ends_with(char::is_alphabetic))
}

/// A duration in whole seconds, rounded up.
pub fn seconds(text: &str) -> Result<u64, &'static str> {
    scalars::duration(text).map(scalars::rounded_up)
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}
