//! Reads tokens, passwords and other secrets. No error from this file repeats a secret.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};

use super::failure::Failure;
use super::input::{self, display_name, is_stdin};
use crate::config::text::pasted_words;

/// The value of a flag that names a file with a secret, for a command that may need the secret
/// several times.
///
/// A regular file is read again each time, because its secret may have been rotated. Standard input
/// or a pipe can be read only once, so its secret is kept.
#[derive(Clone)]
pub struct SecretFile {
    path: PathBuf,
    kept: OnceLock<String>,
}

impl From<OsString> for SecretFile {
    fn from(path: OsString) -> Self {
        Self { path: path.into(), kept: OnceLock::new() }
    }
}

impl SecretFile {
    /// `noun` is what prompts and errors call the secret, such as "password".
    pub fn read(&self, noun: &str) -> Result<String, Failure> {
        if let Some(secret) = self.kept.get() {
            return Ok(secret.clone());
        }
        let secret = read_secret(&self.path, noun)?;
        let is_stream =
            is_stdin(&self.path) || self.path.metadata().is_ok_and(|found| !found.is_file());
        if is_stream {
            return Ok(self.kept.get_or_init(|| secret).clone());
        }
        Ok(secret)
    }

    pub fn read_token(&self) -> Result<String, Failure> {
        single_token(&self.read("token")?, &self.path)
    }

    pub fn is_same_file(&self, other: &Path) -> bool {
        input::is_same_file(&self.path, other)
    }
}

/// Reads a secret without its trailing line breaks. If the path is `-` and standard input is a
/// terminal, this prompts for the secret.
pub fn read_secret(path: &Path, noun: &str) -> Result<String, Failure> {
    let text = if is_stdin(path) && io::stdin().is_terminal() {
        prompt_without_echo(noun)?
    } else {
        input::read_text(path)?
    };
    let secret = text.trim_end_matches('\n');
    if secret.is_empty() {
        let file = display_name(path).display();
        return Err(Failure::new(format!("there is no {noun} in {file}")));
    }
    Ok(secret.into())
}

pub fn read_token(path: &Path) -> Result<String, Failure> {
    single_token(&read_secret(path, "token")?, path)
}

/// Returns the token that an argument gives. The argument `-` stands for standard input.
pub fn token_from_argument(argument: &str) -> Result<String, Failure> {
    let argument = argument.trim();
    if argument == "-" {
        read_token(input::stdin_path())
    } else if argument.contains(char::is_whitespace) {
        single_token(argument, Path::new("the argument"))
    } else {
        // A custom token id may hold any character, so nothing is stripped from a single word.
        Ok(argument.into())
    }
}

/// Finds the token in pasted text, which may also hold quotes or the word `Bearer`.
fn single_token(text: &str, source: &Path) -> Result<String, Failure> {
    let words: Vec<_> = pasted_words(text).collect();
    let [token] = words[..] else {
        let source = display_name(source).display();
        return Err(Failure::new(format!("{source} must hold one token")));
    };
    Ok(token.into())
}

fn prompt_without_echo(noun: &str) -> io::Result<String> {
    let original = tcgetattr(io::stdin())?;
    let mut without_echo = original.clone();
    without_echo.local_modes.remove(LocalModes::ECHO);
    without_echo.local_modes.insert(LocalModes::ECHONL);
    tcsetattr(io::stdin(), OptionalActions::Now, &without_echo)?;
    let answer = input::prompt(&format!("Enter the {noun} (it is not shown): "));
    tcsetattr(io::stdin(), OptionalActions::Now, &original)?;
    answer
}
