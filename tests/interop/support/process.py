"""Runs a child process, and keeps its output in files that a test can read."""

import json
import signal
import subprocess

from .wait import DEADLINE, until


class Process:
    def __init__(self, command, folder, **options):
        self.stdout = folder / "stdout.log"
        self.stderr = folder / "stderr.log"
        with self.stdout.open("wb") as out, self.stderr.open("wb") as err:
            self._child = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, **options
            )

    def until(self, condition, what):
        """Waits as `wait.until` does, but fails at once if the process has ended."""

        def check():
            assert self._child.poll() is None, f"the process ended:\n{self.stderr.read_text()}"
            return condition()

        return until(check, what)

    def terminate(self):
        """Sends SIGTERM."""
        self._child.terminate()

    def pause(self):
        self._child.send_signal(signal.SIGSTOP)

    def resume(self):
        self._child.send_signal(signal.SIGCONT)

    def exit_code(self):
        return self._child.wait(DEADLINE)

    def stop(self):
        self._child.kill()
        self._child.wait(DEADLINE)
        # pytest shows this output if the test fails.
        print(self.stdout.read_text(), self.stderr.read_text(), sep="")


def json_lines(path, **fields):
    """Returns the complete JSON lines in the file that have these fields and values."""
    whole = path.read_bytes().split(b"\n")[:-1]
    lines = (json.loads(line) for line in whole if line.startswith(b"{"))
    return [line for line in lines if fields.items() <= line.items()]
