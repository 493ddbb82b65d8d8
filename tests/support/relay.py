"""A TCP relay on loopback that a test can cut or stall, to stand between service and broker."""

import socket
import threading
from contextlib import suppress


class Relay:
    """`upstream` is cleared to swallow what the service sends, as a dying link does."""

    def __init__(self, broker_port):
        self.upstream = threading.Event()
        self.upstream.set()
        self.refusing = False
        self._broker_port = broker_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        sockets, self._sockets = self._sockets, []
        end(*sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.socket()
                if self.refusing or far.connect_ex(("127.0.0.1", self._broker_port)):
                    end(near, far)
                    continue
                self._sockets += [near, far]
                for ends in ((near, far, self.upstream.is_set), (far, near, lambda: True)):
                    threading.Thread(target=_pump, args=ends, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        end(self._listener)
        self.cut()


def _pump(source, sink, passing):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while chunk := source.recv(65_536):
            if passing():
                sink.sendall(chunk)
    end(source, sink)


def end(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
