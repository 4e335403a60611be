//! Prepares a temporary folder with a working config, and starts the upstream that the config
//! names.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use tokio::net::TcpListener;

use super::{
    Certificate, Decision, Gate, ISSUER, Key, MockUpstream, Output, SECRET, Transport, bailiff,
    jwks, run, warrants,
};

/// Everything that `bailiff` needs for a start. The builder methods write their files at once, and
/// the folder is removed when the fixture is dropped.
pub struct Fixture {
    pub upstream: MockUpstream,
    folder: TempDir,
    /// Top-level keys of the config, with their YAML.
    sections: Vec<(String, String)>,
    memory_mib: Option<u32>,
    /// The only environment variables that the binary gets.
    environment: Vec<(String, String)>,
}

impl Fixture {
    /// The default config accepts [`super::token`] on any path, and reads `warrants.yaml` and
    /// `revoked.txt`.
    pub async fn new() -> Self {
        let upstream = MockUpstream::start(Transport::Plain).await;
        let url = upstream.url.clone();
        let folder = tempfile::tempdir().unwrap();
        Self { upstream, folder, sections: Vec::new(), memory_mib: None, environment: Vec::new() }
            .proxy(&format!("upstream: '{url}'"))
            .with("ops: {listen: '127.0.0.1:0'}")
            .with("workers: 2")
            .with("shutdown: {delay: 0s}")
            .with("warrants: [warrants.yaml]")
            .with("revocations: [revoked.txt]")
            .secret_issuer("")
            .file("secret.key", SECRET)
            .file("revoked.txt", "# none\n")
            .warrants(&[])
    }

    /// Makes a fixture with one worker, whose upstream is a bare listener that the test answers by
    /// hand.
    pub async fn with_bare_upstream(scheme: &str) -> (Self, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let upstream = format!("upstream: '{scheme}://{}'", listener.local_addr().unwrap());
        (Self::new().await.proxy(&upstream).with("workers: 1"), listener)
    }

    /// Adds or replaces one top-level key, as in `with("revoked_status: 401")`.
    pub fn with(mut self, section: &str) -> Self {
        self.set(section);
        self
    }

    /// Sets the config keys of `proxy`, apart from `listen`.
    pub fn proxy(self, keys: &str) -> Self {
        self.with(&format!("proxy: {{listen: '127.0.0.1:0', {keys}}}"))
    }

    /// Sets the config keys of the only issuer, apart from its name and audience.
    pub fn issuer(self, keys: &str) -> Self {
        self.with(&format!("issuers: [{{issuer: '{ISSUER}', audiences: [orders], {keys}}}]"))
    }

    /// Sets the default issuer, with these further config keys.
    pub fn secret_issuer(self, keys: &str) -> Self {
        self.issuer(&format!("keys: {{primary: {{file: secret.key, alg: HS256}}}}, {keys}"))
    }

    /// Makes the issuer trust these keys, which are saved as `jwks.json`.
    pub fn jwks_issuer(self, keys: &[&Key]) -> Self {
        self.file("jwks.json", jwks(keys)).issuer("jwks_file: jwks.json")
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.save(name, content);
        self
    }

    pub fn warrants(self, list: &[&str]) -> Self {
        self.file("warrants.yaml", warrants(list))
    }

    /// Makes the gate speak HTTP/2 to the upstream.
    pub fn with_http2_upstream(self) -> Self {
        let upstream = format!("upstream: '{}'", self.upstream.url.replace("http", "h2c"));
        self.proxy(&upstream)
    }

    /// Makes the proxy's listener serve TLS with this certificate.
    pub fn tls(self, certificate: &Certificate) -> Self {
        let tls = "tls: {cert_file: tls.crt, key_file: tls.key}";
        let proxy = format!("upstream: '{}', {tls}", self.upstream.url);
        self.file("tls.crt", &certificate.pem).file("tls.key", &certificate.key_pem).proxy(&proxy)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    pub fn memory_cap(self, mib: u32) -> Self {
        Self { memory_mib: Some(mib), ..self }
    }

    pub async fn start(self) -> Gate {
        let mut gate = Gate::start(self).await;
        gate.process.read_stdout();
        gate
    }

    /// Does what [`Self::with`] does, for a fixture that is in use.
    pub fn set(&mut self, section: &str) {
        let (key, _) = section.split_once(':').unwrap();
        self.sections.retain(|(known, _)| known != key);
        self.sections.push((key.into(), format!("{section}\n")));
        self.save("bailiff.yaml", self.config());
    }

    pub fn config(&self) -> String {
        self.sections.iter().map(|(_, yaml)| yaml.as_str()).collect()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The content of a file, or an empty string if there is no such file.
    pub fn read_file(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Replaces a file in one step.
    pub fn save(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = self.path(".draft");
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, path).unwrap();
    }

    /// Opens the SQLite store that a gate or an authority has made in this folder.
    pub fn open_store(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("state/bailiff.db")).unwrap()
    }

    /// Returns the content of every file in the state folder, except the seal key's own file.
    pub fn stored_text(&self) -> String {
        assert!(self.path("state/bailiff.db").is_file());
        let mut bytes = Vec::new();
        for entry in self.path("state").read_dir().unwrap() {
            let path = entry.unwrap().path();
            if !path.ends_with("seal.key") {
                bytes.extend(std::fs::read(path).unwrap());
            }
        }
        String::from_utf8_lossy(&bytes).into()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = bailiff(self.folder.path(), self.memory_mib);
        command.args(arguments).envs(self.environment.iter().cloned());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        run(&mut self.command(arguments), "").await
    }

    /// Runs `validate`, which must accept the files.
    pub async fn expect_valid(&self) -> Output {
        let output = self.run(&["validate", "--config", "bailiff.yaml"]).await;
        assert_eq!(output.code, Some(0), "{output:?}");
        output
    }

    /// Runs `validate`, which must refuse the files, and returns its errors.
    pub async fn validation_errors(&self) -> String {
        let output = self.run(&["validate", "--config", "bailiff.yaml"]).await;
        assert_eq!(output.code, Some(1), "{output:?}");
        output.stderr
    }

    pub async fn explain(&self, token: &str, options: &[&str]) -> String {
        let mut command = self.command(&["explain", "--config", "bailiff.yaml", "--token", "-"]);
        let output = run(command.args(options), token).await;
        assert_eq!(output.code, Some(0), "{output:?}");
        output.stdout
    }

    /// Returns the decision of `explain`, in the form of [`super::Reply::outcome`].
    pub async fn explained_outcome(&self, token: &str, options: &[&str]) -> String {
        Decision::from_report(&self.explain(token, options).await).outcome
    }

    pub async fn revocation_id(&self, token: &str) -> String {
        let report = self.explain(token, &[]).await;
        report.split_whitespace().find(|word| word.starts_with("rid:")).unwrap().into()
    }
}
