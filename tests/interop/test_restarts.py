"""Restarts two gates in turn behind the proxy configs in deploy/, under keep-alive POSTs."""

import re
import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from support import web
from support.deployment import APP, FRONT, Deployment, render
from support.keys import mint
from support.wait import DEADLINE, until

CLIENTS = 8
# Clients send this many requests at once, or Python would be too slow to keep a proxy busy.
PIPELINED = 20


@contextmanager
def posting(port):
    """Yields the list of statuses so far."""
    statuses = []
    done = threading.Event()
    head = f"Host: shop.example\r\nAuthorization: Bearer {mint(scope='orders:write')}"
    kept, last = (
        f"POST /orders HTTP/1.1\r\n{head}\r\n{more}Content-Length: 6\r\n\r\nteapot".encode()
        for more in ["", "Connection: close\r\n"]
    )

    def post():
        while not done.is_set():
            with socket.create_connection(("127.0.0.1", port), DEADLINE) as client:
                client.sendall(kept * (PIPELINED - 1) + last)
                found = re.findall(rb"HTTP/1.1 (\d+)", client.makefile("rb").read())
            statuses.extend(map(int, found))
            assert len(found) == PIPELINED, found

    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(post) for _ in range(CLIENTS)]
        try:
            yield statuses
        finally:
            done.set()
        for client in clients:
            client.result()


def start(deployment, delay):
    deployment.start_gate(("\nroutes:", f"\nshutdown: {{delay: {delay}}}\nroutes:"))


def wait_for_traffic(deployment):
    def decisions():
        metrics = web.request(deployment.gate.address("ops"), "/metrics").body.decode()
        lines = [line for line in metrics.splitlines() if line.startswith("bailiff_decisions")]
        return sum(float(line.split()[-1]) for line in lines)

    until(lambda: decisions() >= 50, "requests to reach the gate")


def restart_in_turn(port, pair, delays):
    """Each delay is that of one stop. Returns how often each status was seen."""
    with posting(port) as statuses:
        for turn in range(len(delays)):
            for deployment in pair:
                wait_for_traffic(deployment)
            stopped = pair[turn % 2]
            stopped.gate.terminate()
            assert stopped.gate.exit_code() == 0
            start(stopped, delays[(turn + 2) % len(delays)])
    return Counter(statuses)


@pytest.fixture
def pair(tmp_path_factory, cleanup, echo):
    return [Deployment(tmp_path_factory, cleanup, echo) for _ in range(2)]


def test_nginx_loses_no_post(pair):
    # NGINX is the application too, because the failures need many requests in each millisecond.
    app = pair[0].ports[APP] = pair[1].ports[APP] = pair[0].reserve()
    add_app = ("\nserver {", f"\nserver {{ listen 127.0.0.1:{app}; return 200; }}\nserver {{")
    delays = ["300ms", "0s", "0s", "300ms"]
    for deployment, delay in zip(pair, delays, strict=False):
        start(deployment, delay)
    servers = [f"server 127.0.0.1:{deployment.ports[8080]}" for deployment in pair]
    both = "".join(f"{server} fail_timeout=1s;" for server in servers)
    port = pair[0].start_proxy("nginx/upstream.conf", (f"{servers[0]};", both), add_app)
    assert restart_in_turn(port, pair, delays).keys() == {200}


@pytest.mark.parametrize("name", ["upstream", "http", "grpc"])
def test_envoy_loses_no_post(pair, name):
    for deployment in pair:
        start(deployment, "3s")
    config = f"envoy/{name}.yaml"
    # The gate's endpoint is the last entry of each file.
    entry = "              - endpoint:"
    first, second = (
        entry + render(config, each.ports | {FRONT: 0}).rpartition(entry)[2] for each in pair
    )
    port = pair[0].start_proxy(config, (first, first + second))
    assert restart_in_turn(port, pair, ["3s"]).keys() == {200}
