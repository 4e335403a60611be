"""The manual's examples, and a terminal that types them."""

import os
import re
import shlex
import socket
import subprocess
import sys
import textwrap
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import yaml

from . import keys, web
from .gate import BINARY, ROOT
from .process import Process, json_lines
from .wait import DEADLINE

PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
PRINTS = "# → "

# The commands that no test runs, by how they start.
NOT_RUN = {
    "cargo install ": "builds a release, and installs it outside the checkout",
    "cargo bench ": "a benchmark",
    "scripts/bench": "a benchmark",
    "scripts/faults": "takes a quarter of an hour; a smoke test runs a part of it",
    "scripts/test": "runs these tests",
    "docker ": "needs Docker and a registry",
    "helm install ": "needs a cluster; test_kubernetes*.py run what the chart renders",
    "helm upgrade ": "needs a cluster",
    "kubectl ": "needs a cluster",
}

# Cargo would build the binary that is already under test, and run it with the same arguments.
CARGO_RUN = "cargo run -- "

# The manual's hosts, as the loopback ports that it gives those servers elsewhere.
HOSTS = {
    r"https://auth(-\d)?\.example(:8200)?": "http://127.0.0.1:8200",
    r"https://orders\.example": "http://127.0.0.1:8080",
    r"https://login\.example": "http://127.0.0.1:443",
}


@dataclass
class Command:
    heading: str
    text: str
    prints: list[str] = field(default_factory=list)

    @property
    def is_excused(self):
        return self.text.startswith(tuple(NOT_RUN))


def prose(page):
    return FENCE.sub("", PAGES[page].read_text("utf-8"))


def fences(page):
    """Yields each code block's heading, language and text."""
    text = PAGES[page].read_text("utf-8")
    for fence in FENCE.finditer(text):
        heading = re.findall(r"^#+ (.*)", FENCE.sub("", text[: fence.start()]), re.MULTILINE)[-1]
        yield heading, fence[1], textwrap.dedent(fence[2])


def blocks(page, language, heading=None):
    found = fences(page)
    return [text for under, kind, text in found if kind == language and heading in (None, under)]


def commands(page):
    found = []
    for heading, language, text in fences(page):
        lines = deque(text.splitlines() if language == "sh" else [])
        while lines:
            line = lines.popleft()
            if line.startswith(PRINTS):
                found[-1].prints.append(line.removeprefix(PRINTS))
            elif line and not line.startswith("#"):
                document = re.search(r"<<'?(\w+)'?$", line)
                while line.endswith(("\\", "|")) or (
                    document and not line.endswith(f"\n{document[1]}")
                ):
                    line += "\n" + lines.popleft()
                found.append(Command(heading, line))
    return found


def first_command(page, heading):
    return next(each.text for each in commands(page) if each.heading == heading)


def is_printed(promise, output):
    """Whether the output has the promised text. `…` stands for any text, and spacing is ignored."""
    pieces = (re.escape(" ".join(piece.split())) for piece in promise.split("…"))
    return re.search(".*".join(pieces), " ".join(output.split())) is not None


class Claims:
    """Which of the manual's commands one module's tests have undertaken to run."""

    def __init__(self):
        self._sections = set()

    def __call__(self, page, *headings):
        """Marks a test whose `terminal` must run all that is under these headings."""
        self._sections |= {(page, heading) for heading in headings}
        return pytest.mark.parametrize("terminal", [(page, headings)], indirect=True, ids=[page])

    def left_out(self, page):
        unclaimed = (each for each in commands(page) if (page, each.heading) not in self._sections)
        return [each.text for each in unclaimed if not each.is_excused]


class Terminal:
    """Runs a page's commands in order, in one folder, and keeps their variables.

    Each address is first replaced by a loopback port that this object or the test holds. A command
    or a config that names any other is not run.
    """

    def __init__(self, folder, cleanup, upstream):
        self.folder, self._cleanup, self._pending = folder / "home", cleanup, deque()
        self._private, self._runs = folder, 0
        self.folder.mkdir()
        (folder / "bin").mkdir()
        (folder / "bin/bailiff").symlink_to(BINARY)

        self.provider_keys = ["main"]
        provider = cleanup.enter_context(web.serving(self._provider()))
        self._addresses = {"3000": upstream, "443": provider}
        self._addresses |= {port: self._reserve() for port in ("8080", "8200", "9090")}
        self.issuer = f"http://{provider}"
        self.gate, self.authority = self._addresses["8080"], self._addresses["8200"]
        self.ops = self._addresses["9090"]

        path = [folder / "bin", Path(sys.executable).parent, os.environ["PATH"]]
        self.env = {
            "PATH": os.pathsep.join(map(str, path)),
            "HOME": str(self.folder),
            "TMPDIR": str(folder),
            # Otherwise the commands would go to the default address.
            "BAILIFF_ADDR": f"http://{self.authority}",
        }

    def turn_to(self, page, *headings):
        assert not self.unfinished()
        for heading in headings:
            under = [each for each in commands(page) if each.heading == heading]
            assert under, f"{page} has no commands under {heading}"
            self._pending += (each for each in under if not each.is_excused)

    def unfinished(self):
        return [each.text for each in self._pending]

    def run(self, part, stdin="", *, again=False):
        """Runs the page up to the next command with `part` in it, and returns what that prints."""
        command = self._skip_to(part)
        if again:
            self._pending.appendleft(command)
        return self._check(command, stdin)

    def start(self, part):
        """As `run`, for a command that goes on running."""
        return self.spawn(self._skip_to(part).text.replace(CARGO_RUN, "bailiff "))

    def spawn(self, line, folder="."):
        folder = self.folder / folder
        if line == "bailiff serve":
            config = folder / "bailiff.yaml"
            config.write_text(self.localized(config.read_text()))
        self._runs += 1
        (logs := self._private / f"process-{self._runs}").mkdir()
        script = f"cd {shlex.quote(str(folder))} && exec {self.localized(line)}"
        process = Process(["bash", "-c", script], logs, env=self.env)
        self._cleanup.callback(process.stop)
        (folder / "audit.log").unlink(missing_ok=True)
        (folder / "audit.log").symlink_to(process.stdout)
        return process

    def shell(self, line, stdin=""):
        """Runs a line that need not be the page's. It has to succeed."""
        saved = self._private / "environment"
        script = f"{self.localized(line)}\nenv -0 > {shlex.quote(str(saved))}"
        done = subprocess.run(
            ["bash", "-aeuo", "pipefail", "-c", script],
            cwd=self.folder,
            env=self.env,
            input=stdin,
            capture_output=True,
            text=True,
            timeout=DEADLINE,
        )
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        self.env = dict(each.split("=", 1) for each in saved.read_text().split("\0") if each)
        return done.stdout

    def write(self, name, content):
        """Anything but text is written as YAML."""
        text = content if isinstance(content, str) else yaml.safe_dump(content)
        (self.folder / name).parent.mkdir(exist_ok=True)
        draft = self._private / "draft"
        draft.write_text(self.localized(text))
        draft.replace(self.folder / name)

    def read(self, name):
        return (self.folder / name).read_text().strip()

    def localized(self, text):
        for host, address in HOSTS.items():
            text = re.sub(host, address, text)
        text = re.sub(r"127\.0\.0\.1:(\d+)", lambda m: self._addresses.get(m[1], m[0]), text)
        ours = {*self._addresses.values(), "127.0.0.1:0"}
        named = re.findall(r"://([^/\s\"',\]]+)|((?:localhost|[\d.]{7,}):\d+)", text)
        strangers = {"".join(each) for each in named} - ours
        assert not strangers, f"no test has started {strangers}"
        return text

    def mint(self, key="main", **claims):
        """A token from the manual's identity provider."""
        return keys.mint(name=key, iss=self.issuer, **claims)

    def ask(self, token, **headers):
        return web.request(self.gate, "/orders", headers=web.bearer(token) | headers)

    def verdict(self, token, **headers):
        """`allowed`, or the gate's error code."""
        response = self.ask(token, **headers)
        return "allowed" if response.status == 200 else response.json()["error"]

    def _skip_to(self, part):
        assert any(part in text for text in self.unfinished()), f"no command has {part}"
        while part not in (command := self._pending.popleft()).text:
            self._check(command)
        return command

    def _check(self, command, stdin=""):
        output = self.shell(command.text, stdin)
        for promise in command.prints:
            assert is_printed(promise, output), (promise, output)
        return output

    def _reserve(self):
        """Bound but not listening, so a server can take the port, and take it again, but the
        system gives it to nobody else."""
        holder = self._cleanup.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{holder.getsockname()[1]}"

    def _provider(self):
        terminal = self

        class Provider(web.Handler):
            def do_GET(self):
                published = {"keys": [keys.jwk("ES256", name) for name in terminal.provider_keys]}
                metadata = {"issuer": terminal.issuer, "jwks_uri": f"{terminal.issuer}/keys"}
                self.reply(200, published if self.path == "/keys" else metadata)

        return Provider


def listening(process, listener):
    def announced():
        return json_lines(process.stderr, message="listening", listener=listener)

    process.until(announced, f"the {listener} listener")
    return process
