"""Keeps a table's counts as if every reward had been capped by the bounds that the whole log gives."""

import numpy as np

from spdstream.learners.extremes import KEPT, LEAST_ROWS, outermost, reward_caps
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.tables import END, NONE, NumberedRows
from spdstream.runtime.storage import StateDict

# `counted` is what the counts hold in place of `reward`, and `place` the number of transitions up to and with this one.
# A `state` of NONE is of a row that can no longer be found.
_ROW = np.dtype([(name, "f8") for name in ("reward", "counted", "place", "weight")] + [("cell", "i8", 3)])


class Capping:
    """It holds the rows with the most extreme rewards, so that it can amend their counts when the bounds move.

    `lowered` is set when that takes away a reward which the running values have already been stepped on.
    """

    def __init__(self, counts: Counts, stored: StateDict | None = None) -> None:
        self._counts = counts
        self._rows = np.zeros(0, _ROW)
        self.lowered = False
        if stored:
            self._rows = np.zeros(len(stored["reward"]), _ROW)
            for name in _ROW.names or ():
                self._rows[name] = stored.get(name, 1.0) if name == "weight" else stored[name]
        elif counts.transitions:  # an earlier release counted them, so their whole range is taken as usual
            totals = counts.tables.totals[0]
            self._rows = np.zeros(2 * KEPT, _ROW)
            self._rows["reward"] = self._rows["counted"] = np.repeat([totals["reward_min"], totals["reward_max"]], KEPT)
            self._rows["cell"] = NONE

    @property
    def capped(self) -> int:
        return int(np.count_nonzero(self._rows["counted"] != self._rows["reward"]))

    def admit(self, rows: NumberedRows, weights: np.ndarray | None = None) -> NumberedRows:
        """The rows as they are to be counted next."""
        held, seen = self._rows["reward"], self._counts.transitions
        if seen >= LEAST_ROWS and held[KEPT - 1] <= rows.reward.min() and rows.reward.max() <= held[-KEPT]:
            return rows
        times = rows.times if len(rows.times) else np.ones(len(rows.reward))
        chosen = outermost(rows.reward)
        chosen = np.repeat(chosen, np.minimum(times[chosen], 2 * KEPT).astype(int))
        new = np.zeros(len(chosen), _ROW)
        new["reward"], new["place"] = rows.reward[chosen], seen + times.cumsum()[chosen]
        new["weight"] = 1 if weights is None else weights[chosen]
        new["cell"] = np.column_stack([rows.state[chosen], rows.action[chosen], rows.next_state[chosen]])
        caps = self._settle(new, seen + int(times.sum()))
        new["counted"] = new["reward"].clip(*caps)
        self._keep(new)
        return rows._replace(reward=rows.reward.clip(*caps))

    def merge(self, other: "Capping") -> None:
        """Call once the other's counts have been added."""
        mine, theirs = self._counts, other._counts
        new = other._rows.copy()
        if mine is not theirs:
            self._rows["place"] += theirs.transitions  # merging ages nothing
        new["place"] += mine.transitions - theirs.transitions
        states = np.array([*map(mine.states.find, theirs.states.shown), END])
        actions = np.array([*map(mine.actions.find, theirs.actions.shown), NONE])
        state, action, next_state = new["cell"].T
        new["cell"] = np.column_stack([states[state], actions[action], states[next_state]])
        self._rows = np.concatenate([self._rows, new])
        self._settle(new[:0], mine.transitions)
        self._keep(new[:0])

    def dump(self) -> StateDict:
        return {name: self._rows[name].copy() for name in _ROW.names or ()}

    def _keep(self, new: np.ndarray) -> None:
        rows = np.concatenate([self._rows, new])
        self._rows = rows[outermost(rows["reward"])]

    def _settle(self, new: np.ndarray, transitions: int) -> tuple[float, float]:
        """Finds the bounds once the `new` rows have come, and brings the rows that are counted into line."""
        rewards = np.concatenate([self._rows["reward"], new["reward"]])
        caps = reward_caps(rewards[outermost(rewards)], transitions)
        wanted = self._rows["reward"].clip(*caps)
        changed = np.flatnonzero((wanted != self._rows["counted"]) & (self._rows["cell"][:, 0] != NONE))
        for place in changed:
            self._amend(self._rows[place], wanted[place], float(np.ptp(rewards.clip(*caps))))
        if len(changed):
            totals, counted = self._counts.tables.totals, self._rows["counted"]
            totals["reward_min"], totals["reward_max"] = counted.min(), counted.max()
        return caps

    def _amend(self, row: np.void, reward: float, reach: float) -> None:
        """Count the row with this reward instead. No two rewards are then further apart than `reach`."""
        counts, old = self._counts, float(row["counted"])
        state, action, next_state = row["cell"]
        pair = counts.pairs[np.argmax((counts.pairs["state"] == state) & (counts.pairs["action"] == action))]
        slots = counts.tables.successors[pair["first"] : pair["first"] + pair["size"]]
        own = np.flatnonzero(slots["state"] == next_state)
        # If another successor has taken over its slot, that one has its reward too.
        slot = slots[own[0] if len(own) else np.argmax(slots["reward"] * np.sign(old))]
        half_life = counts.tables.totals["half_life"][0] or np.inf
        faded = counts.unit * 0.5 ** ((counts.transitions - row["place"]) / half_life)
        weight = min(row["weight"] * faded, slot["count"])
        mean = slot["reward"] + (reward - old) * weight / slot["count"]
        scatter = pair["scatter"] + weight * (reward - old) * (reward + old - slot["reward"] - mean)
        if old == row["reward"]:
            self.lowered = True
            scatter = min(scatter, pair["count"] * reach**2 / 4)  # what rounding leaves of a vast square is vast
        pair["scatter"], slot["reward"], row["counted"] = max(scatter, 0.0), mean, reward
