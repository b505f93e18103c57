"""Says how a period's decisions fall under a policy's rules, and what is allowed there.

Rules that read a unit's past make their own traffic: the rule for a Sunday with a free cap looks rare in a log that
spent every cap on Monday. So the last period is played again under them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spdstream.data.batch import Batch
from spdstream.data.labels import Labels
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import rule_places
from spdstream.learners.features.encode.memory import advanced, barring, with_past
from spdstream.learners.features.encode.sequences import Sequences, sequences
from spdstream.policy.memory import size_of
from spdstream.policy.snapshot import Memory

_FADING = 1.5  # e-folds a period, of the weight of a logged decision
_MOST_STEPS = 200  # of one unit in a period

# From the rows' rules and their allowed actions, the probability of each action. A row of zeros takes its default.
Choose = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Traffic(NamedTuple):
    """Each rule's `share` of the decisions, and as (rules, actions) how often an action is `allowed` there."""

    share: np.ndarray
    allowed: np.ndarray


class Offers:
    """As (rows, actions), what was `offered`, and whether it `counts` that an action was not.

    An action counts from its first offer on, and `is_gone` once it has been off offer for a whole period. Each row's
    `age` is in whole periods, so that every weekday weighs alike.
    """

    def __init__(self, rows: Batch, labels: Labels, age: np.ndarray) -> None:
        self.labels, self.age, self.offered = labels, age, np.ones((len(rows), len(labels)), bool)
        if rows.offer is not None:
            lists, is_list = np.ones((len(rows.offer.values), len(labels) + 1), bool), []
            for row, offer in zip(lists, rows.offer.values, strict=True):
                is_list.append(bool(offer and offer.complete))
                if offer and offer.complete:
                    row[:], row[list(map(labels.find, offer.actions))] = False, True
            self.offered, is_listed = lists[rows.offer.codes, :-1], np.array(is_list)[rows.offer.codes]
            if is_listed[-1]:  # old campaigns with no lists do not show that an action is still there
                self.offered[~is_listed] = self.offered[is_listed & (age == 0)].any(axis=0)
        time = (np.zeros(len(rows)) if rows.time is None else rows.time)[:, None]
        self.is_gone = ~self.offered[age == 0].any(axis=0)
        self.counts = (time >= np.where(self.offered, time, np.inf).min(axis=0)) | self.is_gone

    def traffic(
        self, rules: int, places: np.ndarray, offered: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> Traffic:
        """Of some `rows`, which fall under the rules at these `places`."""
        weight, places = np.exp(-_FADING * self.age[rows]) * (places >= 0), places.clip(0)
        under, counts = csr_array((weight, (places, np.arange(len(places)))), (rules, len(places))), self.counts[rows]
        allowed, could = under @ (offered & counts & ~self.is_gone) + 1e-9, under @ counts + 1e-9
        return Traffic(under.sum(axis=1) / (weight.sum() or 1), allowed / could)


class Replay:
    """The last period, with pasts that follow a policy's own actions. The units' other fields stay as they were.

    It is played from the pasts that it began with, which is right if other units come next, and from those that it
    ended with, which is right if the same ones do. `places` are the rules that the logged rows fell under.
    """

    def __init__(self, log: Dataset, memory: Memory, age: np.ndarray) -> None:
        assert memory.policy is not None
        self._memory, self._tree, found = memory, memory.policy, sequences(log)
        self._log, self._elapsed, self._states = log, found.elapsed, with_past(log, found, memory).state
        self.places = rule_places(self._tree.splits, self._states)
        self._slots = np.empty(len(log), np.int64)
        self._slots[found.order] = np.cumsum(found.begins) - 1
        sums, is_earlier = np.zeros((found.begins.sum(), size_of(memory))), age[found.order] > 0
        latest, self._starts = found.order[~is_earlier], []
        for rows in (found.order[is_earlier], latest):
            advanced(log[rows], self._in_turn(rows), memory, sums, self._slots[rows])
            self._starts.append(sums.copy())
        depth = Sequences(latest, np.diff(self._slots[latest], prepend=-1) != 0, found.elapsed).depth
        self._steps = [latest[depth == step] for step in range(min(depth.max() + 1, _MOST_STEPS))]

    def traffics(self, offers: Offers, choose: Choose) -> list[Traffic]:
        return [self._played(sums.copy(), offers, choose) for sums in self._starts]

    def _played(self, sums: np.ndarray, offers: Offers, choose: Choose) -> Traffic:
        log, memory, own, rng = self._log, self._memory, len(offers.labels), np.random.default_rng(0)
        bars, places, allowed = barring(memory, (*offers.labels.shown, *log.actions)), [], []
        for rows in self._steps:
            step, slots = self._in_turn(rows), self._slots[rows]
            states = advanced(log[rows], step, memory, sums[slots], step.order).state
            # What a cap barred in the log is open here, unless its cap is spent here too.
            was_barred, barred = bars.barred(self._states[rows]), bars.barred(states)
            places.append(rule_places(self._tree.splits, states))
            allowed.append((offers.offered[rows] | was_barred[:, :own]) & ~barred[:, :own])
            chances = choose(places[-1], (allowed[-1] | ~offers.counts[rows]) & ~barred[:, :own] & ~offers.is_gone)
            logged = own + log.action[rows]
            default = np.where(barred[step.order, logged], bars.resting.argmax(), logged)
            drawn = (chances.cumsum(axis=1) > rng.random((len(rows), 1)) * chances.sum(axis=1)[:, None]).argmax(axis=1)
            action = np.where(chances.any(axis=1), drawn, default)
            taken = replace(log[rows], actions=(*offers.labels.shown, *log.actions), action=action)
            advanced(taken, step, memory, sums, slots)
        return offers.traffic(len(self._tree.states), *map(np.concatenate, (places, allowed, self._steps)))

    def _in_turn(self, rows: np.ndarray) -> Sequences:
        return Sequences(np.arange(len(rows)), np.zeros(len(rows), bool), self._elapsed[rows])
