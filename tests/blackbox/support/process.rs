//! Runs the binary as a child process, and collects what it prints.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::wait_for;

/// When a test fails, it prints this many of the last lines of each output stream.
const LINES_SHOWN_ON_FAILURE: usize = 6;

/// A child process, which is killed when this value is dropped.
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

/// Builds a command that runs the binary in `folder`. The binary inherits no environment, so a
/// developer's `BAILIFF_LOG` or `BAILIFF_TOKEN` can't change a test. `memory_mib` caps its memory.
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
    /// Nothing reads the process's standard output until [`Self::read_stdout`] is called.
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
        assert!(self.is_running(), "the process has exited:\n{}", self.stderr());
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("/bin/sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the process to end, and for the rest of its output.
    pub async fn exit(&mut self) -> ExitStatus {
        let status = wait_for("the process to exit", async || self.child.try_wait().unwrap()).await;
        for reader in self.readers.drain(..) {
            reader.join().unwrap();
        }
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
                for line in &lines[lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE)..] {
                    eprintln!("{line:.500}");
                }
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
