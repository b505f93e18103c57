import json
import sys
import threading
from contextlib import closing

import pytest

from spdstream import Limits
from spdstream.service.protocols import Unavailable
from spdstream.service.replica import Replica
from spdstream.web.app import create_app
from spdstream.web.deciding import Recording
from spdstream.web.server import Listener

collect_ignore = ["workers.py"]  # a program, which connects as it is imported


class Receiver:
    """The real routes, with the records kept in a list. It stores nothing while it is `down`."""

    def __init__(self, url):
        self.url, self.records, self.down, self.host = url, [], False, Replica()
        self.recording = Recording(self._store, local=True)

    def _store(self, records):
        if self.down:
            raise Unavailable("the disk is full")
        self.records += map(json.loads, records)

    @property
    def lost(self):
        return self.recording.status()["lost"]


@pytest.fixture
def receiver():
    interval = sys.getswitchinterval()
    with closing(Listener("127.0.0.1", 0)) as listener:
        made = Receiver(listener.url)
        app = create_app(made.host, Limits(max_request_bytes=50_000), recording=made.recording)
        with listener.serving(app, threading.Event()):
            yield made
    sys.setswitchinterval(interval)
