"""A gate that can't rely on its feed judges no token. The authority here is a scripted one."""

import json
import subprocess
import threading

import pytest

from support import keys, web
from support.gate import BINARY
from support.process import json_lines
from support.wait import DEADLINE

OPAQUE_TOKEN = "s." + "a" * 32
CURSOR = {"position": 1, "tag": 1}


class ScriptedAuthority(web.Handler):
    """Sends a snapshot and then heartbeats, except while `silent` is set.

    A question about an opaque token sets `silent`. Its answer waits until `may_answer` is set.
    """

    changes = ()
    silent: threading.Event
    may_answer: threading.Event

    def do_GET(self):
        if not self.path.startswith("/v1/feed?") or self.silent.is_set():
            self.reply(503, {})
            return
        self.send_response(200)
        self.end_headers()
        parts = [{"part": change} for change in self.changes]
        try:
            for message in [{"snapshot": {"version": 1}}, *parts, {"end": CURSOR}]:
                self.send_line(message)
            while not self.silent.wait(0.1):
                self.send_line({"heartbeat": {}})
        except ConnectionError:
            pass

    def do_POST(self):
        self.rfile.read(int(self.headers["content-length"]))
        if self.path != "/v1/feed/resolve":
            self.reply(200, {})
            return
        self.silent.set()
        self.may_answer.wait(DEADLINE)
        claims = {"iss": "bailiff", "sub": "job", "exp": 2**32}
        self.reply(200, {"valid": {"claims": claims, "lease": None, "position": 1, "once": False}})

    def send_line(self, message):
        self.wfile.write(json.dumps(message).encode() + b"\n")


@pytest.fixture
def follow(start_gate, cleanup):
    """Starts a scripted authority with these changes, and a gate that follows it."""

    def start(*changes, max_stale):
        script = {"changes": changes, "silent": threading.Event(), "may_answer": threading.Event()}
        authority = type("Authority", (ScriptedAuthority,), script)
        address = cleanup.enter_context(web.serving(authority))
        cleanup.callback(authority.silent.set)
        section = {"urls": f"http://{address}", "token_file": "token", "max_stale": max_stale}
        return authority, start_gate(follow=section, files={"token": OPAQUE_TOKEN.encode()})

    return start


def test_a_gate_that_goes_stale_while_it_asks_about_a_token_refuses_the_token(follow):
    authority, gate = follow(max_stale="1s")
    gate.until_ready()
    responses = []
    client = threading.Thread(target=lambda: responses.append(gate.get(OPAQUE_TOKEN)))
    client.start()
    assert authority.silent.wait(DEADLINE)
    gate.until(lambda: gate.readiness().status == 503, "the gate to go stale")
    authority.may_answer.set()
    client.join()
    (response,) = responses
    assert response.refusal == (503, "state_unavailable")
    assert response.json()["message"] == "the gate is disconnected from its authority"


def test_the_log_says_when_tokens_are_refused_and_when_that_ends(follow):
    authority, gate = follow(max_stale="1s")
    gate.until_ready()

    def logged(**fields):
        return gate.until(lambda: json_lines(gate.stderr, **fields), f"a log line {fields}")

    authority.silent.set()
    (warning,) = logged(level="WARN", message="every token is being refused")
    assert warning["cause"].startswith("disconnected from the authority for ")
    authority.silent.clear()
    logged(level="INFO", message="tokens are being accepted again")
    assert gate.get(keys.mint()).status == 200


def test_explain_refuses_as_the_gate_does_while_a_warrant_is_unreadable(follow):
    warrant = {"id": "future", "match": {"moon_phase": "full"}}
    issued = {"name": "future", "warrant": warrant, "by": "root", "at": 0}
    _, gate = follow({"warrant": issued}, max_stale="5m")
    gate.until(lambda: b"moon_phase" in gate.readiness().body, "the reason")
    token = keys.mint()
    assert gate.get(token).refusal == (503, "state_unavailable")
    command = [BINARY, "explain", "--token", "-"]
    report = subprocess.check_output(command, input=token, cwd=gate.folder, text=True)
    assert "decision: refused, 503 state_unavailable" in report
