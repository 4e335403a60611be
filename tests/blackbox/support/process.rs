//! The binary as a child process, and what it prints.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::wait_for;

/// Killed when dropped.
pub struct Process {
    child: Child,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// The binary, to run in `folder` with no environment and, if given, a cap on its memory.
pub fn bailiff(folder: &Path, memory_mib: Option<u32>) -> Command {
    let binary = env!("CARGO_BIN_EXE_bailiff");
    let mut command = Command::new(if memory_mib.is_some() { "/bin/sh" } else { binary });
    if let Some(mib) = memory_mib {
        command.args(["-c", &format!("ulimit -d {} && exec \"$0\" \"$@\"", mib << 10), binary]);
    }
    command.current_dir(folder).env_clear();
    command
}

/// Runs a command to its end.
pub async fn run(command: &mut Command, input: &str) -> Output {
    let mut process = Process::spawn(command);
    process.read_stdout();
    // A command that fails early never reads its input.
    let _ = process.child.stdin.take().unwrap().write_all(input.as_bytes());
    let code = process.exit().await.code();
    Output { code, stdout: process.stdout(), stderr: process.stderr() }
}

impl Process {
    /// Nobody reads its standard output until [`Self::read_stdout`].
    pub fn spawn(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let stderr = Arc::default();
        let readers = vec![collect(child.stderr.take().unwrap(), &stderr)];
        Self { child, stdout: Arc::default(), stderr, readers }
    }

    pub fn read_stdout(&mut self) {
        self.readers.push(collect(self.child.stdout.take().unwrap(), &self.stdout));
    }

    pub fn stdout(&self) -> String {
        self.stdout.lock().clone()
    }

    pub fn stderr(&self) -> String {
        self.stderr.lock().clone()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// `name` is `TERM`, `HUP` and so on.
    pub fn signal(&mut self, name: &str) {
        assert!(self.is_running(), "it has exited:\n{}", self.stderr());
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("/bin/sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for it to end, and for the last of its output.
    pub async fn exit(&mut self) -> ExitStatus {
        let status = wait_for("the process to exit", async || self.child.try_wait().unwrap()).await;
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        status
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            for output in [self.stderr(), self.stdout()] {
                let lines: Vec<_> = output.lines().collect();
                lines[lines.len().saturating_sub(6)..]
                    .iter()
                    .for_each(|line| eprintln!("{line:.500}"));
            }
        }
    }
}

fn collect(pipe: impl Read + Send + 'static, into: &Arc<Mutex<String>>) -> JoinHandle<()> {
    let into = into.clone();
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).lines().map_while(Result::ok) {
            into.lock().extend([&line, "\n"]);
        }
    })
}
