"""Provides an HTTP client, and small HTTP servers on loopback for the gate to talk to."""

import http.client
import json
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .wait import DEADLINE, until


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)

    @property
    def refusal(self):
        """The status and the gate's error code."""
        return self.status, self.json().get("error")

    @property
    def identity(self):
        """The `x-auth-*` headers that reached the echo upstream, without that prefix."""
        assert self.status == 200, self.body
        seen = self.json()["headers"].items()
        return {
            name.removeprefix("x-auth-"): value
            for name, value in seen
            if name.startswith("x-auth-")
        }


def bearer(token):
    return {"authorization": f"Bearer {token}"} if token else {}


def request(address, path, *, method="GET", headers=None, body=None):
    with closing(http.client.HTTPConnection(address, timeout=DEADLINE)) as connection:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read())


def first_refusal(send):
    """Calls `send` for as long as it gets a 200. Returns the next status and its error code."""

    def refusal():
        response = send()
        return None if response.status == 200 else response.refusal

    return until(refusal, "a refusal")


class Handler(BaseHTTPRequestHandler):
    def reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Echo(Handler):
    """Answers with the request that it got."""

    protocol_version = "HTTP/1.1"

    def echo(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        headers = {name.lower(): ", ".join(self.headers.get_all(name)) for name in self.headers}
        seen = {"method": self.command, "path": self.path, "headers": headers, "body": body}
        self.reply(200, seen)

    do_GET = do_POST = do_PUT = do_DELETE = do_OPTIONS = echo


@contextmanager
def serving(handler, tls=None, address=("127.0.0.1", 0)):
    """Yields the server's address."""
    with ThreadingHTTPServer(address, handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{address[0]}:{server.server_port}"
        finally:
            server.shutdown()
