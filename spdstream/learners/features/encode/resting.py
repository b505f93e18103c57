"""Finds the resting action, which leaves no trace: a new unit is like one that has only ever had it.

A unit's past is told in the other actions. Told in the wrong ones, a unit that is mailed every night looks new, and a
fit advises to mail it for ever. The commonest action is a poor guess if the old rule mostly acts, or draws evenly.
"""

import numpy as np

from spdstream.data.labels import Label
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import crossed
from spdstream.learners.features.encode.memory import with_past
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.memory import PAST
from spdstream.policy.snapshot import Memory


def resting_action(
    log: Dataset, found: Sequences, candidates: list[int], decay: float, gap: float | None, config: FitConfig
) -> int:
    """The candidate whose absence best explains rewards and endings, and leaves the least to a unit's age.

    Each score is twice a log posterior. An effect of age may have any size, so it costs only its logarithm.
    """
    tracks: dict[str, tuple[Label, ...]] = {"uncounted": (), "all": ()}
    tracks |= {str(action): (log.actions[action],) for action in candidates}
    some = found.order[: config.hidden_rows]
    rows = log[some]
    in_turn = Sequences(np.arange(len(some)), found.begins[: len(some)], found.elapsed[some])
    past = with_past(rows, in_turn, Memory(tracks, decay, 0.0, gap=gap)).state
    taken = np.column_stack([*(rows.action == action for action in candidates), ~np.isin(rows.action, candidates)])
    outcomes = np.column_stack([rows.reward, rows.done])
    outcomes = (outcomes - outcomes.mean(axis=0)) / (outcomes.std(axis=0) + 1e-12)

    def counts(track: object) -> np.ndarray:
        return past.under((f"{PAST}recent count of {track}", f"{PAST}count of {track}")).cells

    def explained(*columns: np.ndarray) -> float:
        """A χ², with a slope for each column under each action."""
        inputs = crossed(taken, np.column_stack([np.ones(len(rows)), *columns]))
        moments = inputs.T @ outcomes
        return float((moments * np.linalg.solve(inputs.T @ inputs + np.eye(len(moments)), moments)).sum())

    def score(action: int) -> float:
        age, others = counts("all"), counts("all") - counts(action)
        with_age, share = explained(others, age), np.mean(log.action == action)
        of_age = max(with_age - explained(others), 0) / config.age_freedom
        return with_age - config.age_freedom * np.log1p(of_age) + config.resting_prior * np.log(share + 1e-9)

    return max(candidates, key=score)
