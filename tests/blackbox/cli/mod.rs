//! The command line. A test of a command that calls the authority starts an authority of its own.

mod agent;
mod connection;
mod events;
mod local;
mod operator;
mod relay;
mod tokens;
mod warrants;

use std::process::Command;

use crate::support::*;

/// A command line is split at spaces, except inside single quotes.
impl Authority {
    fn cli(&self, line: &str) -> Command {
        let words = line.split('\'').enumerate().flat_map(|(position, part)| match position % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part],
        });
        let mut command = self.command(&Vec::from_iter(words));
        command.env("BAILIFF_ADDR", self.url()).env("BAILIFF_TOKEN", &self.root);
        command
    }

    async fn cli_with_input(&self, line: &str, input: &str) -> Output {
        run(&mut self.cli(line), input).await
    }

    async fn cli_as(&self, token: &str, line: &str) -> Output {
        run(self.cli(line).env("BAILIFF_TOKEN", token), "").await
    }

    async fn cli_stdout(&self, line: &str) -> String {
        self.cli_with_input(line, "").await.success()
    }

    async fn cli_json(&self, line: &str) -> Value {
        self.cli_with_input(&format!("{line} --json"), "").await.json()
    }

    async fn assert_cli_fails(&self, line: &str, part: &str) {
        self.cli_with_input(line, "").await.assert_failed(part);
    }

    fn read_file(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }
}

impl Output {
    #[track_caller]
    fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_str(&self.success()).unwrap()
    }

    #[track_caller]
    fn assert_failed(&self, part: &str) {
        assert!(matches!(self.code, Some(1 | 2)), "{self:?}");
        assert_contains(&self.stderr, part);
    }
}

/// The words of the line that starts with `first`.
#[track_caller]
fn row<'a>(table: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    rows.find(|row| row.first() == Some(&first))
        .unwrap_or_else(|| panic!("no {first} in:\n{table}"))
}

fn spawn(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    process.read_stdout();
    process
}

fn file_mode(path: std::path::PathBuf) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777
}
