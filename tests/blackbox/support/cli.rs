//! Runs commands against an [`Authority`], and reads what they print.

use std::process::Command;

use super::{Authority, OK, Output, Process, Value, assert_contains, json, run, text};

impl Authority {
    /// Builds a command that calls this authority with the root token. `line` is split at spaces,
    /// except inside single quotes.
    pub fn cli(&self, line: &str) -> Command {
        let words = line.split('\'').enumerate().flat_map(|(position, part)| match position % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part],
        });
        let mut command = self.command(&Vec::from_iter(words));
        command.env("BAILIFF_ADDR", self.url()).env("BAILIFF_TOKEN", &self.root);
        command
    }

    pub async fn cli_with_input(&self, line: &str, input: &str) -> Output {
        run(&mut self.cli(line), input).await
    }

    pub async fn cli_as(&self, token: &str, line: &str) -> Output {
        run(self.cli(line).env("BAILIFF_TOKEN", token), "").await
    }

    /// Runs a command that must succeed, and returns its standard output.
    pub async fn cli_stdout(&self, line: &str) -> String {
        self.cli_with_input(line, "").await.success()
    }

    pub async fn cli_json(&self, line: &str) -> Value {
        self.cli_with_input(&format!("{line} --json"), "").await.json()
    }

    pub async fn assert_cli_fails(&self, line: &str, part: &str) {
        self.cli_with_input(line, "").await.assert_failed(part);
    }
}

impl Output {
    /// Returns the standard output of a command, which must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.success()).unwrap()
    }

    /// Asserts that the parser refused the command's arguments, with `part` in its message.
    #[track_caller]
    pub fn assert_usage_error(&self, part: &str) {
        assert_eq!(self.code, Some(2), "{self:?}");
        assert_contains(&self.stderr, part);
    }

    /// Asserts that the command ran and failed, with `part` in its message.
    #[track_caller]
    pub fn assert_failed(&self, part: &str) {
        assert_eq!(self.code, Some(1), "{self:?}");
        assert_contains(&self.stderr, part);
    }
}

/// Returns the words of the table's line that starts with `first`.
#[track_caller]
pub fn row<'a>(table: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    rows.find(|row| row.first() == Some(&first))
        .unwrap_or_else(|| panic!("no {first} in:\n{table}"))
}

/// Starts a command in the background, and collects its output.
pub fn spawn(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    process.read_stdout();
    process
}

pub fn file_mode(path: std::path::PathBuf) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777
}

impl Authority {
    /// Mounts each login method, with the user `alice` and a role `app`, all with these settings.
    /// Their credentials go in the files `password`, `secret-id` and `id.jwt`.
    pub async fn set_up_logins(&self, settings: Value) {
        let with = |mut body: Value| {
            body.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
            body
        };
        let mounted = self.read("/v1/sys/auth").await;
        for kind in ["userpass", "approle", "jwt"] {
            if mounted["data"][format!("{kind}/")].is_null() {
                self.write(&format!("/v1/sys/auth/{kind}"), json!({"type": kind})).await;
            }
        }
        self.write("/v1/auth/userpass/users/alice", with(json!({"password": " open sesame"})))
            .await;
        self.save("password", " open sesame\n");
        self.write("/v1/auth/approle/role/app", with(json!({"role_id": "app"}))).await;
        let made = self.write("/v1/auth/approle/role/app/secret-id", json!({})).await;
        self.save("secret-id", text(&made["data"]["secret_id"]));
        let keys = format!("{}/.well-known/jwks.json", self.url());
        self.write("/v1/auth/jwt/config", json!({"jwks_url": keys})).await;
        let role = json!({"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["orders"]});
        self.write("/v1/auth/jwt/role/app", with(role)).await;
        self.save("id.jwt", self.log_in(json!({"sub": "robot"})).await.access);
    }
}

/// What `explain` or a gate says about a request.
#[derive(Debug)]
pub struct Decision {
    /// This has the form of [`super::Reply::outcome`].
    pub outcome: String,
    /// The reason for a refusal. It is empty if the request is allowed.
    pub detail: String,
}

impl Decision {
    pub fn allowed() -> Self {
        Self { outcome: OK.into(), detail: String::new() }
    }

    /// Reads the last line that `bailiff explain` prints.
    pub fn from_report(report: &str) -> Self {
        let decision = report.rsplit_once("decision: ").unwrap().1.trim();
        if decision == "allowed" {
            return Self::allowed();
        }
        let (outcome, detail) =
            decision.strip_prefix("refused, ").unwrap().split_once(": ").unwrap();
        Self { outcome: outcome.into(), detail: detail.into() }
    }
}
