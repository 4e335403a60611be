"""The ways to be a slow client. Each sends some bytes at once, and then others again and again."""

from typing import NamedTuple

from .checker import VALID

HEADERS = 1
SETTINGS = 4
PING = 6
END_STREAM = ACK = 1
END_HEADERS = 4


class SlowClient(NamedTuple):
    name: str
    timeout: str
    """The one under `timeouts` that must end it."""
    opening: bytes
    drip: bytes = b""


def frame(kind: int, flags: int, stream: int, payload: bytes = b"", length: int = 0) -> bytes:
    size = (length or len(payload)).to_bytes(3)
    return size + bytes([kind, flags]) + stream.to_bytes(4) + payload


def literal(text: str) -> bytes:
    """A string in HPACK."""
    size = len(text)
    if size < 127:
        return bytes([size]) + text.encode()
    high, low = divmod(size - 127, 128)
    return bytes([127, low | 128, high] if high else [127, low]) + text.encode()


def http1(token: str, method: str, path: str, more: str = "") -> bytes:
    head = f"{method} /{VALID}/{path} HTTP/1.1\r\nhost: bailiff\r\n"
    return f"{head}authorization: Bearer {token}\r\n{more}\r\n".encode()


def http2(token: str, method: str, path: str, length: int = 0) -> bytes:
    fields = {":method": method, ":scheme": "http", ":authority": "bailiff"}
    fields |= {":path": f"/{VALID}/{path}", "authorization": f"Bearer {token}"}
    fields |= {"content-length": str(length)} if length else {}
    block = b"".join(b"\0" + literal(name) + literal(value) for name, value in fields.items())
    return frame(HEADERS, END_HEADERS | (0 if length else END_STREAM), 1, block)


def slow_client_kinds(token: str) -> list[SlowClient]:
    preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0) + frame(SETTINGS, ACK, 0)
    first = preface + http2(token, "GET", "first")
    ping = frame(PING, 0, 0, bytes(8))
    upload = http1(token, "POST", "upload", "content-length: 1000\r\n")

    def endless_head(stream: int) -> bytes:
        return frame(HEADERS, END_HEADERS, stream, length=16_000)

    return [
        SlowClient("silent connections", "head", b""),
        SlowClient("dripping HTTP/1 heads", "head", b"GET / HTTP/1.1\r\nx-slow: ", b"a"),
        SlowClient("stalled HTTP/1 bodies", "response", upload + b"a"),
        SlowClient("stalled HTTP/1 readers", "stream_idle", http1(token, "GET", "large")),
        SlowClient("dripping HTTP/2 heads", "head", preface + endless_head(1), b"\0"),
        SlowClient("dripping second HTTP/2 heads", "head", first + endless_head(3), b"\0"),
        SlowClient("HTTP/2 connections that only ping", "idle", first, ping),
        SlowClient(
            "stalled HTTP/2 bodies", "response", preface + http2(token, "POST", "upload", 1000)
        ),
        SlowClient("stalled HTTP/2 readers", "stream_idle", preface + http2(token, "GET", "large")),
    ]
