import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from spdstream import FeatureSPD
from spdstream.runtime import threads
from spdstream.runtime.threads import CORES, in_parallel


def threads_used():
    return set(in_parallel(lambda _: threading.current_thread().name, range(50)))


def test_a_busy_service_keeps_to_the_callers_thread(monkeypatch):
    monkeypatch.setattr(CORES, "most", 3)
    assert threading.current_thread().name not in threads_used()
    assert list(in_parallel(abs, range(0, -50, -1))) == list(range(50))
    monkeypatch.setattr(CORES, "busy", True)
    assert threads_used() == {threading.current_thread().name}


@pytest.mark.parametrize(
    ("quota", "variable", "cores"), [("max 100000", "", 6), ("150000 100000", "", 2), ("", "1", 1)]
)
def test_a_containers_quota_and_the_usual_variable_are_kept(monkeypatch, tmp_path, quota, variable, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(threads, "_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", ""), monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert threads.available_cores() == cores


def test_the_policy_does_not_depend_on_the_number_of_threads(monkeypatch):
    rng, found = np.random.default_rng(0), []
    level, action = rng.random(9000), rng.integers(2, size=9000)
    log = {"state": {"level": level}, "action": action, "next_state": {"level": (level + action / 3) % 1}}
    log["reward"] = level - action / 9 + rng.normal(size=9000)
    for most in (1, 3):
        monkeypatch.setattr(CORES, "most", most)
        (learner := FeatureSPD(0.8)).learn_many(log)
        snapshot = learner.policy().snapshot
        found.append((snapshot.splits, snapshot.states))
    assert found[0] == found[1] and len(found[0][1]) > 1


def test_the_commands_own_limit_on_linear_algebra_is_not_taken_for_the_users():
    free = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    code = "import {0}; from spdstream.runtime.threads import CORES; print(CORES.threads)"
    found = [subprocess.check_output([sys.executable, "-c", code.format(m)], env=free) for m in ("os", "spdstream.cli")]
    assert found[0] == found[1]
