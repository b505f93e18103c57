"""One fit of one log under one variant of the config, scored. Finished runs are kept, a line each."""

import ast
import json
import os
import subprocess
import sys
import time
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.ablations import logs
from benchmarks.ablations.systems import system
from spdstream import Policy
from spdstream.learners.features.estimate import fitting
from spdstream.learners.features.estimate.relevance import moved_coordinates
from testbed.systems.raw_logs import configured, distilled_anew

FOLDER = Path(__file__).parents[2] / ".cache" / "ablations"
RELEASE, _COMMIT = "release", "9579635"
# These only shape the rules, so they can share the default's fit.
_OF_THE_RULES = {"dagger", "fence", "boosting", "one_step_allowance", "regret_allowance", "tree_rows"}


class Case(NamedTuple):
    system: str
    rows: int
    seed: int

    def path(self, folder, suffix):
        (FOLDER / folder).mkdir(parents=True, exist_ok=True)
        return FOLDER / folder / f"{self.system}-{self.rows}-{self.seed}{suffix}"

    @property
    def log(self):
        if not (path := self.path("logs", ".npz")).exists():
            columns, settings = system(self.system).log(self.rows, self.seed)
            logs.save_log(path, columns, **settings)
        return path


def changes(variant):
    """A variant is written as `hazard=False,rounds=4`. The default is the empty one."""
    pairs = (change.split("=") for change in variant.split(",") if change)
    return {name: ast.literal_eval(value) for name, value in pairs}


class Runs:
    """It raises `TimeoutError` rather than begin a run after so many `seconds`."""

    def __init__(self, name, seconds):
        self._path, self._deadline = FOLDER / f"{name}.jsonl", time.monotonic() + seconds
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        self._done = {(Case(*run["case"]), run["variant"]): run for run in map(json.loads, lines)}

    def __call__(self, case, variant=""):
        """Its `gap` left and its processor `seconds`, and for the default, the additions that were `idle`."""
        if (case, variant) not in self._done:
            if time.monotonic() > self._deadline:
                raise TimeoutError
            policy, found = _of_the_release(case) if variant == RELEASE else _fitted(case, changes(variant))
            gap = float(system(case.system).gap_left(policy, case.seed))
            self._done[case, variant] = run = {"case": case, "variant": variant, "gap": gap} | found
            with self._path.open("a") as file:
                print(json.dumps(run), file=file)
        return self._done[case, variant]


def _of_the_release(case):
    if not (path := case.path(RELEASE, ".json")).exists():
        subprocess.run(
            [sys.executable, "-P", logs.__file__, case.log, path],
            env=os.environ | {"PYTHONPATH": str(_checked_out())},
            check=True,
        )
    return Policy.load(path), {}


def _checked_out():
    if not (folder := FOLDER / _COMMIT).exists():
        archive = subprocess.check_output(["git", "archive", _COMMIT, "spdstream"], cwd=Path(__file__).parents[2])
        folder.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def _fitted(case, changed):
    if changed and changed.keys() <= _OF_THE_RULES:
        return distilled_anew(_default(case)[0], **changed).policy(), {}
    learner, found = _timed(case, changed) if changed else _default(case)
    return learner.policy(), found


@lru_cache(1)
def _default(case):
    with patch.object(fitting, "run_round", _Counted(fitting.run_round)) as rounds:
        learner, found = _timed(case, {})
    return learner, found | {"idle": _idle(learner, rounds.retried)}


def _timed(case, changed):
    log, began = case.log, time.process_time()
    learner = logs.taught(log, configured(**changed))
    learner.policy()
    return learner, {"seconds": time.process_time() - began}


class _Counted:
    def __init__(self, run_round):
        self._run_round, self.retried = run_round, False

    def __call__(self, *arguments):
        self.retried |= arguments[-2] > 1
        return self._run_round(*arguments)


def _idle(learner, retried):
    """The additions that had no part in this policy."""
    fit = learner._refitter.fit
    model, rows = fit.model, fit.rows(learner._sample.log())
    leads_on = rows.discount.any()
    is_used = {
        "hazard": model.hazard,
        "low_caution": model.noisy_endings,
        "innovations": model.innovations,
        "variance_scaling": model.variance_scaled,
        "moved_floor": len(moved_coordinates(rows, model.codes, fit.config)),
        "ridge_retries": retried,
        "steadying": retried,
        "narrow_edges": model.edges.narrow.shape[1],
        "fence": fit.bounds,
        "boosting": not leads_on,
    }
    sequential = "curves edge_caution dagger"
    return [name for name, used in (is_used | dict.fromkeys(sequential.split(), leads_on)).items() if not used]
