"""Tests a real WebSocket client and server with the gate between them."""

import queue
import random
import threading
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

from support.keys import mint
from support.wait import DEADLINE
from support.web import bearer

WARRANT = {"id": "stolen", "match": {"subject": "alice"}}


@pytest.fixture
def ended():
    """Gives a queue of the subjects whose connections have ended at the server."""
    return queue.Queue()


@pytest.fixture
def gate(start_gate, cleanup, ended):
    def converse(connection):
        subject = connection.request.headers["x-auth-subject"]
        with suppress(ConnectionClosed):
            connection.send(f"hello {subject}")
            for message in connection:
                if message == "leave":
                    connection.close(4000, "as asked")
                while message == "flood":
                    connection.send(bytes(300_000))
                connection.send(message)
        ended.put(subject)

    def first_offer(_connection, offers):
        return offers[0] if offers else None

    server = serve(converse, "127.0.0.1", 0, select_subprotocol=first_offer, max_size=None)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cleanup.callback(server.shutdown)
    upstream = f"http://127.0.0.1:{server.socket.getsockname()[1]}"
    return start_gate(upstream=upstream, tokens={"cookie": "tok"})


def dial(gate, headers, **options):
    return connect(
        f"ws://{gate.address()}/chat",
        additional_headers=headers,
        proxy=None,
        open_timeout=DEADLINE,
        max_size=None,
        **options,
    )


def closing_frame(socket):
    """Reads until the connection ends, and returns the code and reason of the close frame."""
    try:
        while True:
            socket.recv(DEADLINE)
    except ConnectionClosed as closed:
        return closed.rcvd and (closed.rcvd.code, closed.rcvd.reason)


@pytest.mark.parametrize("compression", ["deflate", None])
def test_messages_pings_and_the_close_pass_unchanged(gate, compression):
    with dial(gate, bearer(mint()), compression=compression, subprotocols=["chat"]) as socket:
        assert socket.subprotocol == "chat"
        assert ("sec-websocket-extensions" in socket.response.headers) == bool(compression)
        assert socket.recv(DEADLINE) == "hello alice"
        for message in ["Тест é", b"", random.Random(1).randbytes(2_000_000)]:
            socket.send(message)
            assert socket.recv(DEADLINE) == message
        socket.send(["in ", "three ", "fragments"])
        assert socket.recv(DEADLINE) == "in three fragments"
        assert socket.ping().wait(DEADLINE)
        socket.send("leave")
        assert closing_frame(socket) == (4000, "as asked")


def test_a_browser_can_use_its_cookie(gate):
    with dial(gate, {"cookie": f"theme=dark; tok={mint()}"}) as socket:
        assert socket.recv(DEADLINE) == "hello alice"


def test_a_handshake_without_a_token_is_refused(gate):
    with pytest.raises(InvalidStatus) as refused, dial(gate, {}):
        pass
    assert refused.value.response.status_code == 401
    assert refused.value.response.headers["www-authenticate"].startswith("Bearer")


def test_a_warrant_closes_its_target_and_nobody_else(gate, ended):
    token = mint()
    with dial(gate, bearer(token)) as alice, dial(gate, bearer(mint(sub="bob"))) as bob:
        assert (alice.recv(DEADLINE), bob.recv(DEADLINE)) == ("hello alice", "hello bob")
        gate.set_warrants(WARRANT)
        assert closing_frame(alice) == (1008, "token_revoked")
        assert ended.get(timeout=DEADLINE) == "alice"
        bob.send("still here")
        assert bob.recv(DEADLINE) == "still here"
    assert gate.wait_for_audit(event="stream_closed")[0]["subject"] == "alice"

    gate.set_warrants()
    assert gate.get(token).refusal == (403, "token_revoked")


def test_a_busy_socket_is_told_why_it_was_closed(gate):
    with dial(gate, bearer(mint()), compression=None) as socket:
        socket.send("flood")
        assert (socket.recv(DEADLINE), len(socket.recv(DEADLINE))) == ("hello alice", 300_000)
        gate.write("warrants.yaml", {"warrants": [WARRANT]})
        assert closing_frame(socket) == (1008, "token_revoked")
