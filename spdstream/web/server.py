"""Runs the app on a thread of its own."""

import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from spdstream.web.guard import is_loopback

_SWITCH_SECONDS = 0.0002


class Listener:
    """A bound port. Binding comes first, so that a port in use is reported before any work is done."""

    def __init__(self, host: str, port: int) -> None:
        try:
            self._socket = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
            )
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (")[0]
            raise OSError(f"cannot listen on {host} port {port}: {cause}; set --port or --host") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address, port = self._socket.getsockname()[:2]
        self.loopback = is_loopback(address)
        self.url = f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"

    def close(self) -> None:
        self._socket.close()

    @contextmanager
    def serving(self, app: FastAPI, stop: threading.Event) -> Iterator[None]:
        """If the server ends by itself, `stop` is set and leaving the block raises."""
        # By default a request would wait 5 ms for the learner to give up the GIL, each time it needs it.
        sys.setswitchinterval(_SWITCH_SECONDS)
        config = uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=3
        )
        server = uvicorn.Server(config)

        def serve() -> None:
            try:
                server.run([self._socket])
            finally:
                stop.set()

        thread = threading.Thread(target=serve, name="http", daemon=True)
        thread.start()
        try:
            yield
            if not thread.is_alive():
                raise RuntimeError("the HTTP server has stopped")
        finally:
            server.should_exit = True
            thread.join(5)
