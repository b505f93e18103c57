"""Breaks what money depends on, in one small way at a time, and fails if the tests do not notice.

It edits the source in place and puts it back, so run nothing else in this checkout meanwhile. Arguments name areas.
"""

import subprocess
import sys
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "spdstream"

# By area: the arguments of pytest, and each break as a file, a text in it, and what takes its place.
AREAS = {
    "gate": (
        ["tests/service", "tests/forecast", "tests/experiment/test_service.py", "-k", "gate or proof or prove"],
        [
            ("service/solving.py", "if self._checker.unsafe or (", "if ("),
            ("service/solving.py", 'in ("loss", "unsound")', 'in ("loss",)'),
            ("service/solving.py", "self._checker.unsafe, not training.has_arms)", "self._checker.unsafe, True)"),
            ("service/solving.py", 'policy.logged().amended(gate="logged")', 'policy.amended(gate="logged")'),
            ("service/experimenting.py", '== "gain" and compares(self.steering.rollout)', '== "gain"'),
            ("forecast/trials.py", "/ (self.looks * (self.looks + 1))", "/ 1"),
            ("forecast/trials.py", " and result.unseen_share <= MOST_UNSEEN", ""),
            ("forecast/trials.py", "proved := proved and not unsafe", "proved := proved"),
        ],
    ),
    "rollout": (
        ["tests/experiment/test_steering.py", "tests/experiment/test_analysis.py"],
        [
            ("experiment/rollout.py", "learned=0.0, explorers=0.0, auto=False", "learned=0.0, auto=False"),
            ("experiment/rollout.py", "if result.phase != rollout.phase or self.ended_at:", "if self.ended_at:"),
            ("experiment/rollout.py", "elif rollout.auto and result", "elif result"),
            ("experiment/rollout.py", " - _LEAST_CONTROL, 6)", ", 6)"),
            ("experiment/rollout.py", "if not wanted.halted:", "if True:"),
            ("experiment/rollout.py", "if carries_over else new.salt", "if False else new.salt"),
            ("experiment/analysis.py", 'verdict == "gain" and held', 'verdict == "gain"'),
        ],
    ),
    "guard": (
        ["tests/experiment/test_default_guard.py"],
        [
            ("experiment/plan.py", '| None = "auto"', "| None = None"),
            ("experiment/plan.py", "_DEFAULT_SHARE = 0.1", "_DEFAULT_SHARE = 0.2"),
            ("experiment/plan.py", "loss = self.outlay if", "loss = 0.0 if"),
            ("experiment/guards.py", "np.abs(differences.control[windows])", "differences.control[windows]"),
            ("experiment/guards.py", "control[windows]) / current", "control[windows])"),
            ("experiment/guards.py", "/ current > allowed)", "/ current > 0)"),
            ("experiment/differences.py", "column.LEVEL", "column.RAW"),
            ("experiment/rollout.py", "if outlay > self.plan.outlay:", "if True:"),
            ("service/experimenting.py", "return result.young and compares", "return compares"),
        ],
    ),
    "erasure": (
        ["tests/ledger/test_storing.py", "tests/ledger/test_erasing.py", "-k", "(erased or two_units) and not features"],
        [
            ("service/erasing.py", "if now.erased[key] != removed.get(key)", "if key not in removed"),
            ("service/erasing.py", "self.traces.withhold(names)", "self.traces.withhold(())"),
            ("service/traces.py", "        self._archive.revise(", "        bool("),
            ("service/traces.py", "        self._letters.forget(", "        bool("),
            ("service/traces.py", "for _ in range(2):", "for _ in range(1):"),
            ("ledger/sealing.py", " or time in manifest.erased_ahead.get(key, ())", ""),
            ("ledger/sealing.py", "THEN anew.time <= incoming.time", "THEN true"),
        ],
    ),
    "join": (
        ["tests/ledger/test_ripeness.py", "tests/ledger/test_storing.py", "tests/ledger/test_history.py"],
        [
            ("ledger/joining.py", "WHEN named.time IS NOT NULL THEN named.time", ""),
            ("ledger/joining.py", "(done OR gap IS NULL", "(done"),
            ("ledger/joining.py", "exp(-greatest(time - decided, 0)", "exp(-least(time - decided, 0)"),
            ("ledger/joining.py", "\n        WHERE time > $after", "\n        WHERE time >= $after"),
            ("ledger/joining.py", "NOT (conflict OR reward_unknown OR", "NOT (conflict OR"),
            ("ledger/joining.py", "WHERE step > 0 AND fits GROUP", "WHERE step > 0 GROUP"),
            ("ledger/ripeness.py", "_NEARLY_ALL), money_age)", "_NEARLY_ALL), 0)"),
            ("ledger/sealing.py", "WHERE earlier.place < new.place", "WHERE earlier.place < 0"),
        ],
    ),
    "checkpoint": (
        [
            *("tests/service/test_parts.py", "tests/service/test_inbox_service.py", "tests/experiment/test_service.py"),
            *("-k", "checkpoint or restart or future or outlasts or voids"),
        ],
        [
            ("service/checkpoint.py", "    stages.joiner.restore(", "    bool("),
            ("service/checkpoint.py", "        training.trials.forget_policies()", "        pass"),
            ("service/checkpoint.py", ' for row in tree["positions"]}', " for row in ()}"),
            ("service/checkpoint.py", "    pipeline.rejections.restore(", "    bool("),
            ("service/checkpoint.py", "        experimenting.restore(", "        bool("),
            ("service/checkpoint.py", 'tree.get("layout", 0) > CHECKPOINT_LAYOUT', "False"),
            ("service/committing.py", "            pipeline.filing.flush()\n", ""),
        ],
    ),
}  # fmt: skip


def passes(tests):
    command = [sys.executable, "-m", "pytest", "-xq", "--hypothesis-profile", "unshrunk", *tests]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode in (0, 1), run.stdout + run.stderr
    return run.returncode == 0


def is_caught(tests, name, right, wrong):
    path = SOURCE / name
    text = path.read_text()
    assert text.count(right) == 1, f"{name} must hold {right!r} once"
    path.write_text(text.replace(right, wrong))
    try:
        return not passes(tests)
    finally:
        path.write_text(text)


if __name__ == "__main__":
    caught = []
    for area in sys.argv[1:] or AREAS:
        tests, breaks = AREAS[area]
        assert passes(tests), f"the tests of the {area} fail with nothing broken"
        for one in breaks:
            caught.append(is_caught(tests, *one))
            print("caught" if caught[-1] else "MISSED", area, one[0], repr(one[1].strip()), flush=True)
    print(f"{sum(caught)} of {len(caught)} breaks were caught.")
    sys.exit(not all(caught))
