"""What the service writes to disk at one record a second, beside the last release. A part of `make speed`."""

import re
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.report import table
from benchmarks.speed.release import RELEASE, checked_out
from spdstream.deciding.arms import arm_at, point_of
from spdstream.policy.snapshot import Rollout
from testbed.harness import Server
from testbed.ledgers import DAY, decision, outcome

_ROLLOUT = Rollout(learned=0.4, salt="s")
_ACTIONS = ("nothing", "coupon")
_FIELDS = "idle,spend,plan,age,visits"
_UNITS, _VISITS_A_DAY, _BATCH = 5000, 1250, 5000


def _fields(rng):
    idle, age, visits, plan = rng.integers([60, 62, 30, 3]).tolist()
    spend = round(rng.exponential(50), 2)
    return {"idle": idle, "spend": spend, "plan": ("free", "plus", "pro")[plan], "age": 18 + age, "visits": visits}


def _reward(rng, action, likes_it):
    return round(rng.normal(10, 3) + (action == "coupon") * (2 if likes_it else -2), 2)


class Shop:
    """Decisions and outcomes, which go through the ledger."""

    name = "Decisions and outcomes"
    flags = ("--features", _FIELDS, "--look-ahead", "180d", "--salt", "s", "--rollout", 0.4, "--max-loss", 1)
    route = "/v1/records"

    def records(self, rng, count, until):
        for when in (until - DAY / _VISITS_A_DAY * np.arange(count // 2, 0, -1)).tolist():
            unit, state, action = f"c{rng.integers(_UNITS)}", _fields(rng), _ACTIONS[rng.integers(2)]
            arm = arm_at(point_of(_ROLLOUT.salt, unit), _ROLLOUT)
            about = {"arm": arm, "shares": [_ROLLOUT.learned, _ROLLOUT.explorers], "phase": 1, "probability": 0.5}
            yield decision(unit, when, state, action, **about)
            yield outcome(unit, when + 1, _reward(rng, action, state["idle"] > 30))

    def one(self, server, rng, second):
        unit = f"c{rng.integers(_UNITS)}"
        if second % 2:
            return server.http.post("/v1/outcomes", json={"unit": unit, "reward": 10})
        asked = {"unit": unit, "state": _fields(rng), "default": "nothing", "allowed": _ACTIONS}
        return server.http.post("/v1/decide", json=asked)


class Transitions:
    """Of raw fields, or else of so many `states`."""

    route = "/v1/transitions"

    def __init__(self, states=None):
        self._states = states
        self.name = f"Transitions of {states:,} states" if states else "Transitions of raw fields"
        self.flags = ("--gamma", 0.9, *(() if states else ("--features", _FIELDS)))

    def records(self, rng, count, until):
        for _ in range(count):
            if self._states:
                state = int(rng.integers(self._states))
                following, likes_it = (state + int(rng.integers(1, 9))) % self._states, state % 2
            else:
                state, following = _fields(rng), _fields(rng)
                likes_it = state["idle"] > 30
            action = _ACTIONS[rng.integers(2)]
            yield {"state": state, "action": action, "next_state": following, "reward": _reward(rng, action, likes_it)}

    def one(self, server, rng, second):
        return server.http.post(self.route, json=list(self.records(rng, 1, None)))


def _written(server):
    return int(re.search(r"wchar: (\d+)", Path(f"/proc/{server.process.pid}/io").read_text())[1])


def load(kind, folder, size, **options):
    records = kind.records(np.random.default_rng(0), size, time.time())
    with Server("run", "--state-dir", folder, *kind.flags, **options) as server:
        while batch := [record for _, record in zip(range(_BATCH), records, strict=False)]:
            server.until(lambda batch=batch: server.http.post(kind.route, json=batch).is_success, 600)
        server.until(lambda: not server.status()["lag"], 3600)
        server.digested(3600)
        server.stop()


def megabytes_an_hour(kind, folder, seconds, **options):
    """The first quarter of the records are not measured, so that what a start writes once is left out."""
    rng = np.random.default_rng(1)
    with Server("run", "--state-dir", folder, *kind.flags, **options) as server:
        server.digested(3600)
        for second in range(-seconds // 3, seconds):
            if second == 0:
                before, began = _written(server), time.monotonic()
            kind.one(server, rng, second).raise_for_status()
            time.sleep(1)
        return (_written(server) - before) / 1e6 * 3600 / (time.monotonic() - began)


def writes(size=1_000_000, seconds=120):
    """The release loads the records once, and each side goes on from a copy of its state folder."""

    def measured(kind, size):
        with tempfile.TemporaryDirectory() as folder:
            load(kind, released := Path(folder, "released"), size, **checked_out())
            now = megabytes_an_hour(kind, shutil.copytree(released, Path(folder, "now")), seconds)
            then = megabytes_an_hour(kind, released, seconds, **checked_out())
        return [kind.name, f"{size:,}", f"{now:,.0f} MB", f"{then:,.0f} MB", f"{then / now:.1f}"]

    kinds = ((Shop(), size), (Transitions(), size // 4), (Transitions(2000), size // 10))
    titles = ["An hour at one record a second", "Records before", "Now", f"Release {RELEASE}", "Times less"]
    table(titles, (measured(*kind) for kind in kinds))
