"""Tests a real gRPC client and server with the gate between them. Messages are plain bytes."""

import queue
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc import StatusCode

from support import keys
from support.keys import mint
from support.wait import DEADLINE
from support.web import bearer

WARRANT = {"id": "stolen", "match": {"subject": "alice"}}
ROUTES = [{"path": "/shop.Orders/Purge", "scopes": ["admin"]}, {"path": "/shop.Orders/*"}]


class Orders:
    def __init__(self):
        self.flood_ended = threading.Event()

    def handler(self):
        methods = {
            "Get": grpc.unary_unary_rpc_method_handler(self.get),
            "Miss": grpc.unary_unary_rpc_method_handler(self.miss),
            "Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"".join(parts)),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda messages, _: messages),
            "Break": grpc.unary_stream_rpc_method_handler(self.break_off),
            "Flood": grpc.unary_stream_rpc_method_handler(self.flood),
        }
        return grpc.method_handlers_generic_handler("shop.Orders", methods)

    def get(self, request, context):
        subject = dict(context.invocation_metadata())["x-auth-subject"]
        context.send_initial_metadata([("caller", subject)])
        context.set_trailing_metadata([("cost", "3"), ("proof-bin", b"\x00\xff")])
        return request

    def miss(self, _request, context):
        context.set_trailing_metadata([("hint", "try 8")])
        context.abort(StatusCode.NOT_FOUND, "no order № 7")

    def break_off(self, _request, context):
        yield b"first"
        context.abort(StatusCode.DATA_LOSS, "the rest is gone")

    def flood(self, _request, context):
        context.add_callback(self.flood_ended.set)
        while True:
            yield bytes(300_000)


@pytest.fixture
def orders():
    return Orders()


@pytest.fixture
def upstream(orders, cleanup):
    server = grpc.server(ThreadPoolExecutor(4), [orders.handler()])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    cleanup.callback(lambda: server.stop(None).wait(DEADLINE))
    return f"h2c://127.0.0.1:{port}"


@pytest.fixture
def gate(start_gate, upstream):
    return start_gate(upstream=upstream, routes=ROUTES)


@pytest.fixture
def channel(gate):
    with dial(gate) as channel:
        yield channel


def dial(gate):
    return grpc.insecure_channel(gate.address(), [("grpc.enable_http_proxy", 0)])


def as_user(token):
    return {"metadata": list(bearer(token).items()), "timeout": DEADLINE}


def failure(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as failed:
        call(*arguments, **options)
    return failed.value


def outcome(error):
    """Returns the gRPC status, and the gate's error code from the start of the message."""
    return error.code(), error.details().partition(":")[0]


def test_a_unary_call_keeps_its_metadata_and_trailers(channel):
    message = random.Random(1).randbytes(2_000_000)
    reply, call = channel.unary_unary("/shop.Orders/Get").with_call(message, **as_user(mint()))
    assert reply == message
    assert dict(call.initial_metadata())["caller"] == "alice"
    assert dict(call.trailing_metadata()) == {"cost": "3", "proof-bin": b"\x00\xff"}


def test_an_error_in_headers_alone_is_kept(channel):
    error = failure(channel.unary_unary("/shop.Orders/Miss"), b"", **as_user(mint()))
    assert (error.code(), error.details()) == (StatusCode.NOT_FOUND, "no order № 7")
    assert dict(error.trailing_metadata())["hint"] == "try 8"


def test_an_error_after_a_message_is_kept(channel):
    replies = channel.unary_stream("/shop.Orders/Break")(b"", **as_user(mint()))
    assert next(replies) == b"first"
    error = failure(next, replies)
    assert (error.code(), error.details()) == (StatusCode.DATA_LOSS, "the rest is gone")


def test_a_client_stream_arrives_whole(channel):
    parts = [bytes([number]) * 10_000 for number in range(100)]
    joined = channel.stream_unary("/shop.Orders/Join")(iter(parts), **as_user(mint()))
    assert joined == b"".join(parts)


@pytest.mark.parametrize(
    ("method", "claims", "status", "code"),
    [
        ("/shop.Orders/Get", None, StatusCode.UNAUTHENTICATED, "token_missing"),
        ("/shop.Orders/Get", {"exp": 1}, StatusCode.UNAUTHENTICATED, "token_expired"),
        ("/shop.Orders/Purge", {}, StatusCode.PERMISSION_DENIED, "scope_missing"),
        ("/shop.Stock/Get", {}, StatusCode.PERMISSION_DENIED, "no_route"),
    ],
)
def test_a_refusal_is_a_grpc_status(channel, method, claims, status, code):
    token = None if claims is None else mint(**claims)
    for message in [b"", bytes(3_000_000)]:
        error = failure(channel.unary_unary(method), message, **as_user(token))
        assert outcome(error) == (status, code)


def test_an_upstream_that_is_down_is_unavailable(start_gate):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        with dial(
            start_gate(upstream=f"h2c://127.0.0.1:{not_listening.getsockname()[1]}")
        ) as channel:
            error = failure(channel.unary_unary("/shop.Orders/Get"), b"", **as_user(mint()))
    assert outcome(error) == (StatusCode.UNAVAILABLE, "upstream_unreachable")


def test_a_call_passes_with_tls_on_both_sides(start_gate, orders, cleanup):
    key = keys.signing_key("ES256", "tls")
    private = keys.private_pem(key)
    certificate = keys.certificate(key)
    server = grpc.server(ThreadPoolExecutor(1), [orders.handler()])
    credentials = grpc.ssl_server_credentials([(private, certificate)])
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    cleanup.callback(lambda: server.stop(None).wait(DEADLINE))
    proxy = {
        "listen": "127.0.0.1:0",
        "tls": {"cert_file": "tls.crt", "key_file": "tls.key"},
        "upstream": f"https://127.0.0.1:{port}",
        "upstream_tls": {"ca_file": "tls.crt"},
    }
    gate = start_gate(proxy=proxy, files={"tls.crt": certificate, "tls.key": private})
    trust = grpc.ssl_channel_credentials(certificate)
    with grpc.secure_channel(gate.address(), trust, [("grpc.enable_http_proxy", 0)]) as channel:
        assert channel.unary_unary("/shop.Orders/Get")(b"7", **as_user(mint())) == b"7"


def test_a_warrant_ends_one_stream_and_spares_its_connection(gate, channel, cleanup):
    def chat(subject):
        outbox = queue.Queue()
        cleanup.callback(outbox.put, None)
        call = channel.stream_stream("/shop.Orders/Chat")
        return outbox, call(iter(outbox.get, None), **as_user(mint(sub=subject)))

    from_alice, to_alice = chat("alice")
    from_bob, to_bob = chat("bob")
    from_alice.put(b"one")
    from_bob.put(b"two")
    assert (next(to_alice), next(to_bob)) == (b"one", b"two")

    gate.set_warrants(WARRANT)
    assert outcome(failure(next, to_alice)) == (StatusCode.PERMISSION_DENIED, "token_revoked")
    from_bob.put(b"three")
    from_bob.put(None)
    assert list(to_bob) == [b"three"]
    assert to_bob.code() == StatusCode.OK


def test_a_busy_stream_is_told_why_it_was_ended(gate, channel, orders):
    replies = channel.unary_stream("/shop.Orders/Flood")(b"", **as_user(mint()))
    assert len(next(replies)) == 300_000
    gate.write("warrants.yaml", {"warrants": [WARRANT]})
    error = failure(sum, map(len, replies))
    assert outcome(error) == (StatusCode.PERMISSION_DENIED, "token_revoked")
    assert orders.flood_ended.wait(DEADLINE)


def test_a_warrant_ends_an_upload_that_has_had_no_answer(gate, channel, cleanup):
    outbox = queue.Queue()
    cleanup.callback(outbox.put, None)
    outbox.put(b"part")
    call = channel.stream_unary("/shop.Orders/Join")
    reply = call.future(iter(outbox.get, None), **as_user(mint()))
    gate.until(outbox.empty, "the upload to start")
    gate.set_warrants(WARRANT)
    assert outcome(failure(reply.result)) == (StatusCode.PERMISSION_DENIED, "token_revoked")


def test_a_cancelled_call_ends_at_the_server(channel, orders):
    replies = channel.unary_stream("/shop.Orders/Flood")(b"", **as_user(mint()))
    next(replies)
    replies.cancel()
    assert orders.flood_ended.wait(DEADLINE)
