"""Logs as files, and a fit of one through the public interface alone, so that an older release can run it too.

python benchmarks/ablations/logs.py LOG POLICY [LOG POLICY ...]
"""

import sys

import numpy as np

from spdstream import FeatureSPD


def save_log(path, columns, **settings):
    """`columns` are as `learn_many` takes them, and `settings` as `FeatureSPD` does."""
    flat = {f"{role}:{name}": cells for role in ("state", "next_state") for name, cells in columns[role].items()}
    flat |= {f"row:{name}": cells for name, cells in columns.items() if name not in ("state", "next_state")}
    np.savez(path, **flat, **{f"setting:{name}": value for name, value in settings.items()})


def taught(path, kind=FeatureSPD):
    parts = {"state": {}, "next_state": {}, "row": {}, "setting": {}}
    for key, array in np.load(path).items():
        role, _, name = key.partition(":")
        parts[role][name] = array
    learner = kind(**{name: value.tolist() for name, value in parts.pop("setting").items()})
    learner.learn_many(parts.pop("row") | parts)
    return learner


if __name__ == "__main__":
    for log, policy in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        taught(log).policy().save(policy)
