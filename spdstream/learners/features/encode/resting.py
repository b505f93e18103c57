"""Finds the resting action, which leaves no trace: a new unit is like one that has only ever had it.

A unit's past is told in the other actions. Told in the wrong ones, a unit that is mailed every night looks new, and a
fit advises to mail it for ever. The commonest action is a poor guess if the old rule mostly acts, or draws evenly.
"""

import numpy as np

from spdstream.data.labels import Label, label_text
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import crossed
from spdstream.learners.features.encode.memory import with_past
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.memory import PAST
from spdstream.policy.snapshot import Memory

_NOTHING = {"0", "false", "no", "none", "nothing", "off", "control", "wait"}


def resting_actions(
    log: Dataset, found: Sequences, candidates: list[int], decay: float, gap: float | None, config: FitConfig
) -> list[int]:
    """The candidate whose absence best explains rewards and endings, and leaves the least to a unit's age.

    A second follows if one of those two clearly has its own, as where messages tire and only a visit keeps a customer.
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

    def explained(*columns: np.ndarray) -> np.ndarray:
        """A χ² for each outcome, with a slope for each column under each action."""
        inputs = crossed(taken, np.column_stack([np.ones(len(rows)), *columns]))
        moments = inputs.T @ outcomes
        return (moments * np.linalg.solve(inputs.T @ inputs + np.eye(len(moments)), moments)).sum(axis=0)

    def evidence(action: int) -> np.ndarray:
        """Twice a log likelihood. Age has no effect, or one of any size, which then costs only its logarithm."""
        age = counts("all")
        others = age - counts(action)
        with_age = explained(others, age)
        of_age = (with_age - explained(others)).clip(0)
        return with_age - np.minimum(of_age, config.age_cost * (1.5 + np.log1p(of_age / config.age_cost)))

    by_outcome = np.array(list(map(evidence, candidates)))
    sizes = np.bincount(log.action, minlength=len(log.actions))[candidates]
    # Beforehand, an action that is named as nothing is as likely as the commonest.
    is_named = [label_text(log.actions[action]).lower() in _NOTHING for action in candidates]
    prior = config.resting_prior * np.log(np.where(is_named, sizes.max(), sizes) + 1e-9)
    first = int((by_outcome.sum(axis=1) + prior).argmax())
    lead = (by_outcome - by_outcome[first]).max(axis=1)
    return [candidates[first], *[candidates[lead.argmax()]] * bool(lead.max() > config.second_resting)]
