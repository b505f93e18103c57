"""Under a horizon, each state and each pair takes memory for every period. This keeps that within a limit."""

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Problems
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Refused
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.tables import END


def spare(counts: Counts, horizon: int) -> int:
    """How many more states, and as many pairs, are sure to fit."""
    return counts.limits.max_horizon_pairs // horizon - max(len(counts.pairs), len(counts.states))


def too_many(counts: Counts, horizon: int, what: str) -> Refused:
    return counts.limits.exceeded("max_horizon_pairs", f"{what}, times the horizon of {horizon},")


def refusals(counts: Counts, horizon: int, batch: Batch) -> Problems:
    """The rows that would add a pair or a state past the limit."""
    problems, most = Problems(), counts.limits.max_horizon_pairs // horizon
    if 2 * len(batch) <= spare(counts, horizon):
        return problems
    rows, pairs = counts.find(batch), counts.pairs
    known = np.isin(
        (rows.state.astype(np.int64) << 32) + rows.action, (pairs["state"].astype(np.int64) << 32) + pairs["action"]
    )
    odd = np.flatnonzero(~known | (rows.next_state < END))
    new_pairs: set[tuple[Label, Label]] = set()
    new_states: set[Label] = set()
    labels = (column[odd].tolist() for column in (batch.state, batch.action, batch.next_state))
    for row, state, action, following in zip(odd.tolist(), *labels, strict=True):
        pair = set() if known[row] else {(label_key(state), label_key(action))} - new_pairs
        sides = ((state, rows.state[row]), (following, rows.next_state[row]))
        states = {label_key(label) for label, number in sides if number < END} - new_states
        if (pair and len(pairs) + len(new_pairs) >= most) or (
            states and len(counts.states) + len(new_states) + len(states) > most
        ):
            problems[row] = too_many(counts, horizon, "the number of pairs or states")
        else:
            new_pairs |= pair
            new_states |= states
    return problems
