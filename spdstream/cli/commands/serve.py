"""`spdstream serve`: a replica of the policy topic, or of a file. It loads no learner."""

import logging
import threading
from contextlib import closing
from functools import partial
from pathlib import Path

from spdstream.cli import settings, wiring
from spdstream.policy import Policy
from spdstream.service.replica import Replica
from spdstream.web.app import create_app
from spdstream.web.deciding import Recording
from spdstream.web.server import Listener

log = logging.getLogger(__name__)


def run_replica(given: settings.Serve, path: Path | None, stop: threading.Event) -> None:
    tokens = wiring.tokens(given)
    replica, recording = Replica(), Recording()
    if path := path or (None if given.kafka else given.policy_file):
        stamp = _stamp(path)
        replica.serve(Policy.load(path))
        source, follow = str(path), partial(_follow_file, path, stamp, replica, stop)
    elif given.kafka:
        from spdstream_connectors.kafka import policy_topic
        from spdstream_connectors.kafka.record_writer import RecordWriter

        recording = Recording(RecordWriter(wiring.cluster(given), given.topic[0]).store)
        source = wiring.policy_topic(given)
        follow = partial(policy_topic.follow, wiring.cluster(given), source, replica.serve, replica.report, stop)
    else:
        raise ValueError("give a policy file, or --kafka HOST:PORT to follow the policy topic")

    # On a thread, so that a client waiting for a dead broker does not delay the stop.
    follower = threading.Thread(target=follow, name="follower", daemon=True)
    with closing(recording.recorder), closing(Listener(given.host, given.port)) as listener:
        app = create_app(replica, wiring.limits(given), None, tokens, listener.loopback, recording, bool(path))
        with listener.serving(app, stop):
            log.info("following %s; serving at %s", source, listener.url)
            follower.start()
            while not stop.wait(0.2):
                if not follower.is_alive() and not stop.is_set():
                    replica.healthy = False
                    raise RuntimeError("the thread that follows the policy has died")


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


def _follow_file(path: Path, stamp: tuple[int, ...], replica: Replica, stop: threading.Event) -> None:
    while not stop.wait(0.5):
        try:
            if (now := _stamp(path)) != stamp:
                stamp = now
                replica.serve(Policy.load(path))
                replica.report(None)
        except (OSError, ValueError) as error:
            replica.report(f"keeping the last policy: {error}")
