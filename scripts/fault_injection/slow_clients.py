"""Describes each kind of slow client as raw bytes of HTTP/1 or HTTP/2."""

from typing import NamedTuple

from .checker import VALID

# These are frame types of HTTP/2.
DATA = 0
HEADERS = 1
SETTINGS = 4
PING = 6
WINDOW_UPDATE = 8
# These are frame flags.
END_STREAM = 1
ACK = 1
END_HEADERS = 4


class SlowClient(NamedTuple):
    name: str
    timeout: str
    """The key under `timeouts` in the config that must close the connection."""
    opening: bytes
    """The client sends these bytes as soon as it connects."""
    drip: bytes = b""
    """The client then sends these bytes again and again."""


def frame(kind: int, flags: int, stream: int, payload: bytes = b"", length: int = 0) -> bytes:
    """Encodes an HTTP/2 frame. `length` makes the frame announce more bytes than it has."""
    size = (length or len(payload)).to_bytes(3)
    return size + bytes([kind, flags]) + stream.to_bytes(4) + payload


HTTP2_PREFACE = (
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0) + frame(SETTINGS, ACK, 0)
)


def literal(text: str) -> bytes:
    """Encodes a string literal of HPACK (RFC 7541, section 5.2), without Huffman coding."""
    size = len(text)
    if size < 127:
        return bytes([size]) + text.encode()
    high, low = divmod(size - 127, 128)
    if high:
        return bytes([127, low | 128, high]) + text.encode()
    return bytes([127, low]) + text.encode()


def http1(token: str, method: str, path: str, more: str = "") -> bytes:
    head = f"{method} /{VALID}/{path} HTTP/1.1\r\nhost: bailiff\r\n"
    return f"{head}authorization: Bearer {token}\r\n{more}\r\n".encode()


def http2(
    token: str,
    method: str,
    path: str,
    length: int = 0,
    stream: int = 1,
    more: dict[str, str] | None = None,
) -> bytes:
    """Encodes a request head. With `length`, the head announces a body."""
    fields = {
        ":method": method,
        ":scheme": "http",
        ":authority": "bailiff",
        ":path": f"/{VALID}/{path}",
        "authorization": f"Bearer {token}",
    } | (more or {})
    flags = END_HEADERS
    if length:
        fields["content-length"] = str(length)
    else:
        flags |= END_STREAM
    block = b"".join(b"\0" + literal(name) + literal(value) for name, value in fields.items())
    return frame(HEADERS, flags, stream, block)


def slow_client_kinds(token: str) -> list[SlowClient]:
    first = HTTP2_PREFACE + http2(token, "GET", "first")
    ping = frame(PING, 0, 0, bytes(8))
    upload = http1(token, "POST", "upload", "content-length: 1000\r\n")
    http2_upload = HTTP2_PREFACE + http2(token, "POST", "upload", 1000)

    def endless_head(stream: int) -> bytes:
        return frame(HEADERS, END_HEADERS, stream, length=16_000)

    return [
        SlowClient("silent connections", "head", b""),
        SlowClient("dripping HTTP/1 heads", "head", b"GET / HTTP/1.1\r\nx-slow: ", b"a"),
        SlowClient("stalled HTTP/1 bodies", "response", upload + b"a"),
        SlowClient("dripping HTTP/1 bodies", "body", upload, b"a"),
        SlowClient("stalled HTTP/1 readers", "stream_idle", http1(token, "GET", "large")),
        SlowClient("dripping HTTP/2 heads", "head", HTTP2_PREFACE + endless_head(1), b"\0"),
        SlowClient("dripping second HTTP/2 heads", "head", first + endless_head(3), b"\0"),
        SlowClient("HTTP/2 connections that only ping", "idle", first, ping),
        SlowClient("stalled HTTP/2 bodies", "response", http2_upload),
        SlowClient("dripping HTTP/2 bodies", "body", http2_upload, frame(DATA, 0, 1, b"a")),
        SlowClient(
            "stalled HTTP/2 readers", "stream_idle", HTTP2_PREFACE + http2(token, "GET", "large")
        ),
    ]
