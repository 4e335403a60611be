"""Tests a gate whose upstream or key server has a name with several addresses, or one that moves.

The gate runs in a mount namespace, where a file of the test is its /etc/hosts.
"""

import socket

import pytest

from support import keys, web
from support.gate import Gate, with_mount
from support.process import json_lines

NAME = "app.test"
FIRST = "127.0.0.2"
SECOND = "127.0.0.3"


class App(web.Handler):
    """Answers a POST with the address that it arrived at, and a GET as a provider does."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.reply(200, self.server.server_address[0])

    def do_GET(self):
        if self.path == "/jwks":
            self.reply(200, {"keys": [keys.jwk("ES256")]})
        else:
            self.reply(200, {"issuer": f"http://{self.headers['host']}", "jwks_uri": "/jwks"})


class ClosingApp(App):
    protocol_version = "HTTP/1.0"


@pytest.fixture
def hosts(tmp_path):
    return tmp_path / "hosts"


def point_name_at(hosts, *addresses):
    """Overwrites the file in place, because the mount would not follow a rename."""
    hosts.touch()
    with hosts.open("r+") as file:
        file.write("".join(f"{address} {NAME}\n" for address in addresses))


@pytest.fixture
def start(tmp_path, cleanup, hosts):
    def start(port, **sections):
        issuer = {"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE], "allow_http": [NAME]}
        config = {
            "proxy": {"listen": "127.0.0.1:0", "upstream": f"http://{NAME}:{port}"},
            "ops": {"listen": "127.0.0.1:0"},
            "issuers": [issuer | {"jwks_url": f"http://{NAME}:{port}/jwks"}],
            "log": {"level": "debug"},
        }
        # Without this variable, glibc may return only the first address in the file.
        prefix = ["env", "RESOLV_MULTI=on", *with_mount(hosts, "/etc/hosts")]
        gate = Gate(tmp_path, config | sections, {}, prefix)
        cleanup.callback(gate.stop)
        gate.until_ready()
        return gate

    return start


def serve(cleanup, handler, host, port=0):
    address = cleanup.enter_context(web.serving(handler, address=(host, port)))
    return int(address.rpartition(":")[2])


def answering_address(gate):
    response = web.request(gate.address(), "/", method="POST", headers=web.bearer(keys.mint()))
    assert response.status == 200, response.body
    return response.json()


@pytest.fixture
def half_dead_port(cleanup, hosts):
    """A port of the name, at which only the second address answers."""
    port = serve(cleanup, ClosingApp, SECOND)
    # A listener whose backlog is full drops every further SYN.
    cleanup.enter_context(socket.create_server((FIRST, port), backlog=0))
    cleanup.enter_context(socket.create_connection((FIRST, port)))
    point_name_at(hosts, FIRST, SECOND)
    return port


def test_an_address_that_drops_syns_is_passed_over_and_then_tried_last(half_dead_port, start):
    gate = start(half_dead_port)
    assert [answering_address(gate) for _ in range(5)] == [SECOND] * 5
    gate.until(
        lambda: len(json_lines(gate.stderr, message="upstream connection opened")) == 5, "the log"
    )
    assert len(json_lines(gate.stderr, address=f"{FIRST}:{half_dead_port}")) == 1


def test_discovery_is_repeated_although_an_address_drops_syns(half_dead_port, start):
    issuer = {"issuer": f"http://{NAME}:{half_dead_port}", "audiences": [keys.AUDIENCE]}
    options = {"allow_http": [NAME], "jwks_refresh": {"max": "100ms"}}
    gate = start(half_dead_port, issuers=[issuer | options])
    found = {"message": "discovery ended", "jwks_uri": f"{issuer['issuer']}/jwks"}
    gate.until(lambda: len(json_lines(gate.stderr, **found)) >= 3, "further discoveries")


def test_steady_traffic_follows_a_name_that_moves(cleanup, hosts, start):
    port = serve(cleanup, App, FIRST)
    serve(cleanup, App, SECOND, port)
    point_name_at(hosts, FIRST)
    gate = start(port, workers=1, timeouts={"upstream_age": "1s"})
    assert answering_address(gate) == FIRST

    point_name_at(hosts, SECOND)
    gate.until(lambda: answering_address(gate) == SECOND, "the new address")
    gate.until(
        lambda: json_lines(gate.stderr, cause="closed by the pool: it reached its maximum age"),
        "the end of the old connection",
    )
