"""A TCP proxy on loopback. A test cuts or stalls the proxy to simulate a network fault."""

import socket
import threading
from contextlib import suppress


class Relay:
    """Forwards each connection to the port that `target()` returns, or drops it for None."""

    def __init__(self, target):
        self._target = target
        self._cut = False
        self._sockets = set()
        self._lock = threading.Lock()
        self._flowing = threading.Event()
        self._flowing.set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        # This counts the bytes that the target has sent through the relay.
        self.downloaded = 0
        self._threads = []
        self._spawn(self._accept)

    def cut(self):
        """Closes every open connection, and each new connection until `restore`."""
        with self._lock:
            self._cut = True
            for end in self._sockets:
                _shut(end)
        self._flowing.set()

    def stall(self):
        """Keeps connections open but delivers nothing, as in a network partition."""
        self._flowing.clear()

    def restore(self):
        self._cut = False
        self._flowing.set()

    def close(self):
        self.cut()
        _shut(self._listener)
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _spawn(self, work, *arguments):
        thread = threading.Thread(target=work, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _accept(self):
        with suppress(OSError):
            while True:
                self._spawn(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        with near, socket.socket() as far, suppress(OSError):
            if self._cut or not (port := self._target()):
                return
            far.connect(("127.0.0.1", port))
            with self._lock:
                if self._cut:
                    return
                self._sockets |= {near, far}
            back = threading.Thread(target=self._pump, args=[far, near, True], daemon=True)
            back.start()
            self._pump(near, far, False)
            back.join()
            with self._lock:
                self._sockets -= {near, far}

    def _pump(self, source, sink, counted):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self._flowing.wait()
                if counted:
                    self.downloaded += len(data)
                sink.sendall(data)
        self._flowing.wait()
        _shut(source)
        _shut(sink)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
