"""The counts of a log, under the user's labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spdstream.data.arrays import grown
from spdstream.data.batch import Batch, raise_first
from spdstream.data.columns import Coded, Problems
from spdstream.data.labels import Label, Labels, label_key, to_label
from spdstream.data.limits import Limits
from spdstream.learners.discounting import Discounting
from spdstream.learners.tabular import tables as layout
from spdstream.learners.tabular.numbering import Numbered, take_in
from spdstream.learners.tabular.tables import END, NONE, NumberedRows, Successors, Tables
from spdstream.learners.tabular.weighting import Weighting, pair_keys
from spdstream.runtime.storage import Damaged, StateDict

ABSENT = np.empty(0)
_BLOCK = 64  # rows whose tables fit the first-level cache together
_STORED_TOTALS = ("transitions", "weight", "unit", "reward_min", "reward_max", "overflows")


class Counts:
    """How often each state, action and successor was seen, with what reward and, `by_time`, what discount."""

    def __init__(
        self,
        limits: Limits,
        max_successors: int = 128,
        half_life: float | None = None,
        seed: int = 0,
        discounting: Discounting | None = None,
    ) -> None:
        self.limits = limits
        self.by_time = discounting if discounting and discounting.look_ahead else None
        self.states = Labels()
        self.actions = Labels()
        totals = np.zeros(1, layout.TOTALS)
        totals["unit"], totals["half_life"] = 1, half_life or 0
        totals["reward_min"], totals["reward_max"] = np.inf, -np.inf
        totals["max_successors"], totals["seed"] = max_successors, seed % 2**63
        if self.by_time:
            totals["timed"], totals["gamma"] = 1, self.by_time.gamma
        empty = (np.zeros(0, dtype) for dtype in (layout.STATE, layout.PAIR, layout.SUCCESSOR, np.int32))
        self.tables = Tables(totals, *empty)
        self.weighting = Weighting(half_life or 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release holds tables that lack the newer fields."""
        vars(self).update(state, by_time=state.get("by_time"))
        dtypes = (layout.TOTALS, layout.STATE, layout.PAIR, layout.SUCCESSOR)
        widened = (
            _records({name: table[name] for name in table.dtype.names or ()}, dtype)
            for table, dtype in zip(self.tables, dtypes, strict=False)
        )
        self.tables = Tables(*widened, self.tables.lookup)  # type: ignore[call-arg]
        self.weighting = state.get("weighting") or Weighting(self.tables.totals["half_life"][0])

    @property
    def transitions(self) -> int:
        return int(self.tables.totals["transitions"][0])

    @property
    def unit(self) -> float:
        """The stored weight of one transition arriving now."""
        return float(self.tables.totals["unit"][0])

    @property
    def pairs(self) -> np.ndarray:
        return self.tables.pairs[: self.tables.totals["pairs"][0]]

    def successors(self, order: np.ndarray, capped: bool = False) -> Successors:
        """The successors of the pairs in `order`, end to end."""
        size = self.pairs["size"][order].sum()
        out = Successors(
            np.empty(size, np.int32), np.empty(size), np.empty(size), np.empty(size, np.float32), np.empty(size)
        )
        layout.gather_successors(self.tables, order, out, capped)
        return out

    def refusals(self, batch: Batch) -> Problems:
        """The rows that would pass a limit on states or actions. Changes nothing."""
        limits, problems = self.limits, Problems()
        spare_states = limits.max_states - len(self.states)
        spare_actions = limits.max_actions - len(self.actions)
        if _fits([batch.state, batch.next_state], self.states, spare_states) and _fits(
            [batch.action], self.actions, spare_actions
        ):
            return problems
        new_states: set[Label] = set()
        new_actions: set[Label] = set()
        rows = zip(batch.state.tolist(), batch.action.tolist(), batch.next_state.tolist(), strict=True)
        for row, (state, action, next_state) in enumerate(rows):
            states = _unknown([state] if batch.done[row] else [state, next_state], self.states) - new_states
            actions = _unknown([action], self.actions) - new_actions
            if states and len(new_states) + len(states) > spare_states:
                problems[row] = limits.exceeded("max_states", "a new state")
            elif actions and len(new_actions) >= spare_actions:
                problems[row] = limits.exceeded("max_actions", "a new action")
            else:
                new_states |= states
                new_actions |= actions
        return problems

    def number(self, batch: Batch) -> NumberedRows:
        """The batch by number, with its new labels taken in. Raises, and takes in none, past a limit."""
        state, action, next_state = lookups = self._look_up(batch)
        if any(len(lookup.new) for lookup in lookups):
            raise_first(self.refusals(batch), len(batch))
            take_in(self.states, [state, next_state])
            take_in(self.actions, [action])
        return self._rows(batch, *lookups)

    def find(self, batch: Batch) -> NumberedRows:
        """The batch by number, with a number below END for each label not seen before."""
        return self._rows(batch, *self._look_up(batch))

    def _rows(self, batch: Batch, *lookups: Numbered) -> NumberedRows:
        state, action, next_state = (lookup.numbers() for lookup in lookups)
        count, variance = (ABSENT if column is None else column for column in (batch.count, batch.reward_variance))
        discount = self.by_time.of(batch.elapsed, len(batch)) if self.by_time else ABSENT
        return NumberedRows(state, action, next_state, batch.reward, count, variance, discount)

    def _look_up(self, batch: Batch) -> tuple[Numbered, Numbered, Numbered]:
        return (
            Numbered(batch.state, self.states),
            Numbered(batch.action, self.actions),
            Numbered(batch.next_state, self.states, batch.done),
        )

    def add(self, rows: NumberedRows, ages: bool = True) -> np.ndarray:
        """Count the rows, and return the number of each one's pair."""
        counted, places = np.empty(len(rows.state), np.int32), np.empty(_BLOCK, np.int32)
        self.feed(len(counted), lambda start: layout.count_rows(self.tables, rows, start, ages, counted, places))
        return counted

    def weights(self, rows: NumberedRows, probability: np.ndarray | None) -> np.ndarray | None:
        """Those with which `add_weighted` must count these rows next, if any has a logged probability."""
        if probability is None or np.isnan(probability).all():
            return None
        keys, times = pair_keys(rows.state, rows.action), _times(rows)
        return self.weighting.weights(keys, probability, times, self.transitions + int(times.sum()))

    def add_weighted(self, rows: NumberedRows, weights: np.ndarray | None) -> np.ndarray:
        """Like `add`. Whatever its weight, a row is one transition and one arrival."""
        if weights is None:
            return self.add(rows)
        totals, times, goes_on = self.tables.totals, _times(rows), rows.next_state != END
        if half_life := totals["half_life"][0]:
            layout.fade(self.tables, 0.5 ** (times.sum() / half_life))
        counted = self.add(rows._replace(times=times * weights * self.unit), ages=False)
        np.add.at(self.tables.states["arrivals"], rows.next_state[goes_on], times[goes_on])
        totals["transitions"] += times.sum()
        return counted

    def feed(self, rows: int, count_from: Callable[[int], int]) -> None:
        """Call a compiled loop until it has counted all rows, making room whenever it stops."""
        row = 0
        while row < rows:
            self._make_room()
            row = count_from(row)

    def merge(self, other: "Counts") -> np.ndarray:
        """Add another's counts at their present weight. Returns the pairs touched."""
        pairs, limits = other.pairs, self.limits
        for name, mine, theirs in (("states", self.states, other.states), ("actions", self.actions, other.actions)):
            if len(mine) + len(_unknown(theirs.shown, mine)) > getattr(limits, f"max_{name}"):
                raise limits.exceeded(f"max_{name}", f"the number of merged {name}")
        states = np.array([*map(self.states.add, list(other.states.shown)), END], np.int32)
        actions = np.array([*map(self.actions.add, list(other.actions.shown))], np.int32)
        successors = other.successors(np.arange(len(pairs)))
        owner = np.repeat(np.arange(len(pairs)), pairs["size"])
        arrivals = other.tables.states["arrivals"][: len(other.states)].copy()
        discount_scatter = pairs["discount_scatter"] / pairs["size"] * (self.unit / other.unit)
        touched = self.add(
            NumberedRows(
                states[pairs["state"]][owner],
                actions[pairs["action"]][owner],
                states[successors.state],
                successors.reward,
                np.maximum(successors.weight * (self.unit / other.unit), 1e-300),
                (pairs["scatter"] / pairs["count"])[owner],
                successors.discount if other.by_time else ABSENT,
            ),
            ages=False,
        )
        np.add.at(self.pairs["discount_scatter"], touched, discount_scatter[owner])
        self.tables.states["arrivals"][states[: len(arrivals)]] += arrivals
        self.weighting.merge(other.weighting, states, actions, self.transitions, other.transitions)
        self.tables.totals["transitions"] += other.transitions
        return touched

    def dump(self) -> StateDict:
        self._make_room()
        pairs, totals = self.pairs, self.tables.totals[0]
        state, count, reward, pushed, discount = self.successors(np.arange(len(pairs)))
        tree: StateDict = {
            "states": self.states.shown,
            "actions": self.actions.shown,
            "totals": {name: totals[name].item() for name in _STORED_TOTALS} if len(pairs) else {},
            "state": {name: self.tables.states[name][: len(self.states)] for name in ("visits", "arrivals")},
            "pair": {name: pairs[name] for name in ("state", "action", "count", "scatter", "size")},
            "successor": {"state": state, "count": count, "reward": reward, "pushed": pushed},
            "weighting": self.weighting.dump(),
        }
        if self.by_time:
            tree["totals"]["mean_discount"] = totals["mean_discount"].item()
            tree["pair"]["discount_scatter"], tree["successor"]["discount"] = pairs["discount_scatter"], discount
        return tree

    def restore(self, tree: StateDict) -> None:
        self.states = Labels(to_label(label, "state") for label in tree["states"])
        self.actions = Labels(to_label(label, "action") for label in tree["actions"])
        states, pairs, successors = (
            _records(tree[name], dtype)
            for name, dtype in (("state", layout.STATE), ("pair", layout.PAIR), ("successor", layout.SUCCESSOR))
        )
        totals = self.tables.totals
        self.weighting = Weighting(totals["half_life"][0], tree.get("weighting"))
        # Compiled loops trust these numbers as indices.
        if not (
            len(states) == len(self.states)
            and len(successors) == pairs["size"].sum()
            and _within(pairs["size"], 1, totals["max_successors"][0] + 1)
            and _within(pairs["state"], 0, len(states))
            and _within(pairs["action"], 0, len(self.actions))
            and _within(successors["state"], END, len(states))
            and (pairs["count"] > 0).all()
        ):
            raise Damaged("the stored counts do not agree with each other")
        pairs["room"], pairs["first"] = pairs["size"], np.cumsum(pairs["size"]) - pairs["size"]
        for name in _STORED_TOTALS if len(pairs) else ():
            totals[name] = tree["totals"][name]
        if not self.by_time:
            pairs["discount_scatter"] = 0
        elif "discount" in tree["successor"]:
            totals["mean_discount"] = tree["totals"]["mean_discount"]
        else:  # counted by the step
            successors["discount"] = totals["mean_discount"] = self.by_time.gamma
        totals["going"] = successors["count"][successors["state"] != END].sum()
        totals["pairs"], totals["slots"] = len(pairs), len(successors)
        self.tables = Tables(totals, states, pairs, successors, self.tables.lookup)
        self._make_room()

    def _make_room(self) -> None:
        tables, totals = self.tables, self.tables.totals[0]
        if len(self.states) > len(tables.states):
            states = grown(tables.states, len(self.states) * 3 // 2 + 16)
            states["first_pair"][len(tables.states) :] = NONE
            tables = tables._replace(states=states)
        if totals["pairs"] == len(tables.pairs):
            pairs = grown(tables.pairs, len(tables.pairs) * 3 // 2 + 64)
            tables = tables._replace(pairs=pairs, lookup=np.empty(_index_size(len(pairs)), np.int32))
            layout.fill_index(tables)
        if totals["slots"] + totals["max_successors"] > len(tables.successors):
            packed = np.zeros(self.pairs["room"].sum() * 3 // 2 + totals["max_successors"] + 256, layout.SUCCESSOR)
            if len(packed) >= 2**31:
                raise MemoryError("the counts need more than two billion successor slots")
            layout.repack(tables, packed)
            tables = tables._replace(successors=packed)
        self.tables = tables


def _times(rows: NumberedRows) -> np.ndarray:
    return rows.times if len(rows.times) else np.ones(len(rows.reward))


def _index_size(pairs: int) -> int:
    # While the index fits the cache, a collision's mispredicted branch costs more than the space.
    return max(2 << pairs.bit_length(), min(16 << pairs.bit_length(), 1 << 17))


def _unknown(values: list[Label], labels: Labels) -> set[Label]:
    return {label_key(value) for value in values if value is not None and labels.find(value) < 0}


def _fits(columns: list[Coded], labels: Labels, spare: int) -> bool:
    if sum(min(len(column.values), len(column)) for column in columns) <= spare:
        return True
    values = [column.values[code] for column in columns for code in column.used().tolist()]
    return len(_unknown(values, labels)) <= max(spare, 0)


def _records(columns: StateDict, dtype: np.dtype) -> np.ndarray:
    records = np.zeros(len(next(iter(columns.values()))), dtype)
    for name, column in columns.items():
        records[name] = column
    return records


def _within(numbers: np.ndarray, low: int, stop: int) -> bool:
    return bool(((numbers >= low) & (numbers < stop)).all())
