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
            ("service/solving.py", "not training.has_arms, training.earlier_rows", "True, training.earlier_rows"),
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
            ("experiment/rollout.py", "elif rollout.auto:", "elif True:"),
            ("experiment/rollout.py", "self._widest[1] - LEAST_CONTROL, 6)", "self._widest[1], 6)"),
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
        [
            *("tests/ledger/test_storing.py", "tests/ledger/test_worker.py", "tests/ledger/test_erasing.py"),
            *("-k", "(erased or wider or two_units) and not (features or every_id or many_units)"),
        ],
        [
            ("service/erasing.py", "if now.erased[key] != done.get(key)", "if key not in done"),
            ("service/erasing.py", "        _forget_carried(self._folder, asked.erasing)\n", ""),
            ("service/erasing.py", "self._history.rebuild(", "bool("),
            ("service/liaison.py", "self._traces.withhold(names)", "self._traces.withhold(())"),
            ("service/traces.py", "        self._archive.revise(", "        bool("),
            ("service/traces.py", "        self._letters.forget(", "        bool("),
            ("ledger/parts.py", " or time in manifest.erased_ahead.get(key, ())", ""),
            ("ledger/admitting.py", "THEN anew.time <= epoch_us(incoming.time) / 1e6", "THEN true"),
        ],
    ),
    "join": (
        ["tests/ledger/test_ripeness.py", "tests/ledger/test_history.py", "tests/ledger/test_storing.py"],
        [
            ("ledger/joining.py", "HAVING count(*) = 1", "HAVING false"),
            ("ledger/joining.py", "CASE WHEN paid.name IS NULL THEN latest.id END", "latest.id"),
            ("ledger/tables.py", "AND next_time >= since)", "AND time >= since)"),
            ("ledger/tables.py", " UNION ALL SELECT old_step, old_decided FROM updated", ""),
            ("ledger/steps.py", "(done OR next_id IS NULL", "(done"),
            ("ledger/steps.py", '["conflict", unknown_reward(reader),', '["conflict",'),
            ("ledger/ripeness.py", "max(return_age, money_age)", "return_age"),
            ("ledger/admitting.py", "(PARTITION BY id, unit_key, reward) AS", "(PARTITION BY id, unit_key) AS"),
        ],
    ),
    "checkpoint": (
        [
            *("tests/service/test_parts.py", "tests/service/test_inbox_service.py", "tests/experiment/test_service.py"),
            *("-k", "checkpoint or restart or future or outlasts or voids"),
        ],
        [
            ("service/checkpoint.py", "    stages.joiner.restore(", "    slice("),
            ("service/checkpoint.py", "        training.trials.forget_policies()", "        pass"),
            ("service/checkpoint.py", ' for row in tree["positions"]}', " for row in ()}"),
            ("service/checkpoint.py", "    pipeline.rejections.restore(", "    bool("),
            ("service/checkpoint.py", "        experimenting.restore(", "        bool("),
            ("service/checkpoint.py", 'tree.get("layout", 0) > CHECKPOINT_LAYOUT', "False"),
            ("service/committing.py", "            pipeline.buffer.flush()\n", ""),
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
