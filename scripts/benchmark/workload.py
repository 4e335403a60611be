"""Describes the workloads: what the clients send, and what the proxy must answer."""

from dataclasses import dataclass

SMALL_BODY_BYTES = 256
LARGE_BODY_BYTES = 1024 * 1024
LARGE_PATH = "/orders/large"
WEBSOCKET_PATH = "/orders/socket"


@dataclass(frozen=True)
class Refusal:
    tokens_file: str
    status: int
    reason: str
    """The reason that Bailiff's audit line must give."""
    needs_lists: bool = False
    """Only Bailiff has a revocation list, so no other proxy can refuse this token."""


@dataclass(frozen=True)
class Workload:
    title: str
    tls: bool = False
    http2: bool = False
    workers: int = 1
    path: str = "/orders/42"
    body_bytes: int = SMALL_BODY_BYTES
    concurrency: int = 64
    """The number of requests that are open at one time."""
    reconnect: bool = False
    refusal: Refusal | None = None
    held_connections: int = 0
    """If this is not zero, the figure is the memory of that many connections, and not CPU time."""

    @property
    def websocket(self) -> bool:
        return self.path == WEBSOCKET_PATH

    @property
    def tokens_file(self) -> str:
        return self.refusal.tokens_file if self.refusal else "tokens.txt"

    def url(self, port: int) -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{port}{self.path}"


PLAIN = Workload("HTTP/1.1")

WORKLOADS = {
    "tls": Workload("TLS", tls=True),
    "http2": Workload("HTTP/2 over TLS", tls=True, http2=True),
    # The replies that are unfinished at the end cost CPU time and are not counted. A second has few
    # large replies, so few may be open at one time.
    "large": Workload(
        "1 MiB replies", path=LARGE_PATH, body_bytes=LARGE_BODY_BYTES, concurrency=16
    ),
    "reconnect": Workload("a new connection for each request", reconnect=True),
    "workers": Workload("two workers", workers=2),
    "expired": Workload(
        "refusing an expired token", refusal=Refusal("expired-token.txt", 401, "token_expired")
    ),
    "revoked": Workload(
        "refusing a revoked token",
        refusal=Refusal("revoked-token.txt", 403, "token_revoked", needs_lists=True),
    ),
    "idle": Workload("an idle connection", held_connections=2000),
    "websocket": Workload("an open WebSocket", path=WEBSOCKET_PATH, held_connections=2000),
}
