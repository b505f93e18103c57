"""`spdstream simulate`."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from spdstream.cli import settings, wiring
from spdstream.data.transition import REQUIRED
from spdstream.mdp import MDP, systems
from spdstream.mdp.fleet import Fleet, reorder_rule, with_experiments
from spdstream.mdp.logs import Log

log = logging.getLogger(__name__)

EXPERIMENTS = 0.2
_JSON = b'{"state":%d,"action":%d,"next_state":%d,"reward":%a}'
_CSV = b"%d,%d,%d,%a"
_SYSTEMS: dict[str, Callable[[], MDP]] = {
    "shop": systems.inventory,
    "garnet": lambda: systems.garnet(500, 10),
    "riverswim": systems.river_swim,
    "forest": systems.forest,
}


def as_records(rows: Log, pattern: bytes = _JSON) -> list[bytes]:
    columns = [rows[field].round(6).tolist() for field in REQUIRED]
    return [pattern % row for row in zip(*columns, strict=True)]


def _steps(
    system: str, transitions: int, rate: float | None, seed: int | None, pattern: bytes, stop: threading.Event
) -> Iterator[list[bytes]]:
    model = _SYSTEMS[system]()
    rule = with_experiments(reorder_rule(model), EXPERIMENTS) if system == "shop" else np.ones(model.rewards.shape)
    copies = int(np.clip(min((rate or np.inf) / 20, (transitions or np.inf) / 200), 1, 1000))
    fleet, sent, began = Fleet(model, copies, np.random.default_rng(seed)), 0, time.monotonic()
    while not (transitions and sent >= transitions) and not stop.wait(
        began + sent / rate - time.monotonic() if rate else 0
    ):
        yield as_records(fleet.step(rule), pattern)[: transitions - sent if transitions else None]
        sent += copies


def run_simulation(
    given: settings.Simulate,
    system: str,
    transitions: int,
    rate: float | None,
    seed: int | None,
    as_csv: bool,
    stop: threading.Event,
) -> None:
    if not given.kafka and "topic" not in given.model_fields_set:
        out = sys.stdout.buffer
        out.write(b"state,action,next_state,reward\n" if as_csv else b"")
        for records in _steps(system, transitions, rate, seed, _CSV if as_csv else _JSON, stop):
            out.write(b"\n".join(records) + b"\n")
            out.flush()
        return
    if as_csv:
        raise ValueError("--csv is for standard output; topics get JSON")
    from spdstream_connectors.kafka.writer import TopicWriter

    with closing(TopicWriter(wiring.cluster(given), given.topic[0])) as writer:
        for records in _steps(system, transitions, rate, seed, _JSON, stop):
            writer.append(records)
    log.info("wrote %s transitions to %s", f"{writer.written:,}", given.topic[0])
