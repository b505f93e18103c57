"""A bounded sample of raw transitions, the same on every replay.

Each row gets the priority w / u, where w is its weight under a half-life and u a uniform hash of its serial number.
The rows of highest priority are kept, and also each action's own highest, so that rare actions stay in.
The rows of a run have nearly the same u, and so stay or go together.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.frame import text_code
from spdstream.data.labels import Label, label_key, label_text
from spdstream.learners.extremes import outermost, reward_caps
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.runs import COUNTERS, drawn_by_run
from spdstream.learners.features.encode.sequences import ending_factors
from spdstream.runtime.storage import StateDict

MOST_CELLS = 20_000_000  # rows times fields and actions
_SLACK = 0.1  # of the capacity: the rows that may stay after they have lost their place


class Sample:
    """Rows are added at the end and dropped in bulk, so that one dump mostly begins with the one before."""

    def __init__(self, size: int, half_life: float | None = None, seed: int = 0) -> None:
        self._counts = np.zeros(COUNTERS, np.uint32)
        self._size, self._decay, self._seed = size, math.log(2) / (half_life or math.inf), seed % 2**64
        self.seen = 0
        self.capacity = size
        self.survivors: Counter[Label] = Counter()  # by action
        self._seen_by_action: dict[str, int] = {}
        self._logs: list[Dataset] = []
        self._ranks: list[np.ndarray] = []  # by row: the log of its priority, and its place in the stream
        self._held = 0
        self._bars: dict[str, float] = {}  # by action: a priority below which no row can be kept
        self._extremes = np.zeros(0)  # the outermost rewards seen, kept or not

    @property
    def full(self) -> bool:
        return self.seen > self.capacity

    @property
    def evidence(self) -> float:
        """The rows seen, less what has faded."""
        return math.expm1(-self._decay * self.seen) / math.expm1(-self._decay) if self._decay else self.seen

    @property
    def capped_rewards(self) -> int:
        return int(np.count_nonzero(self._extremes.clip(*reward_caps(self._extremes, self.seen)) != self._extremes))

    def capped(self, log: Dataset) -> Dataset:
        """Rows that it has been given, with the rewards that are to be learned."""
        return replace(log, reward=log.reward.clip(*reward_caps(self._extremes, self.seen)))

    def add(self, log: Dataset, serial: np.ndarray | None = None, share: float = 1.0) -> None:
        """The rows may be a random `share` of those that they stand for, unless there is a half-life."""
        places = self.seen + np.arange(len(log))
        bits = mixed(mixed(places if serial is None else serial) ^ np.uint64(self._seed))
        bits = drawn_by_run(log, bits, self._seed, self._size, self._counts)
        priority = self._decay * places - np.log(share * ((bits >> np.uint64(11)) + 0.5) / 2**53)
        for action, rows in zip(log.actions, np.bincount(log.action, minlength=len(log.actions)).tolist(), strict=True):
            self._seen_by_action[_name(action)] = self._seen_by_action.get(_name(action), 0) + round(rows / share)
        self.seen += round(len(log) / share)
        self._note_extremes(np.append(self._extremes, log.reward))
        if self._bars:
            kept = np.flatnonzero(
                priority >= np.array([self._bars.get(_name(a), -np.inf) for a in log.actions])[log.action]
            )
            log, priority, places = log[kept], priority[kept], places[kept]
        self._held += len(log)
        width = len(log.state.names) + (0 if log.propensities is None else len(log.actions))
        self.capacity = min(self.capacity, MOST_CELLS // max(width, 1))
        self._logs.append(log)
        self._ranks.append(np.column_stack([priority, places]))
        if self._held > 1.5 * self.capacity + 1000 or len(self._logs) > 500:
            self._compact()

    def log(self) -> Dataset:
        """The sample, weighted and capped. It is never changed afterwards, so another thread may read it."""
        log, ranks = self._compact()
        priority, places = ranks.T
        kept = np.sort(np.lexsort((-priority, ~self._reserved(log, priority)))[: self.capacity])
        if len(kept) < len(log):
            log, priority, places = log[kept].trimmed(), priority[kept], places[kept]
        # A row stands for its own weight, or for the priority that it had to beat, whichever is more.
        thresholds = np.full(len(log.actions), np.inf)
        np.minimum.at(thresholds, log.action, priority)
        seen = np.array([self._seen_by_action[_name(action)] for action in log.actions])
        thresholds[seen == np.bincount(log.action, minlength=len(seen))] = -np.inf
        unreserved = priority[~self._reserved(log, priority)]
        thresholds = np.minimum(thresholds, unreserved.min(initial=np.inf))
        weight = np.maximum(self._decay * places, thresholds[log.action])
        weight = np.exp(weight - weight.max())
        if self.survivors:  # an ending is counted a step sooner than a row that goes on, so it counts for less
            going = (
                seen
                * np.bincount(log.action, weight * ~log.done, len(seen))
                / np.bincount(log.action, weight, len(seen)).clip(1e-300)
            )
            waiting = np.array([self.survivors[label_key(action)] for action in log.actions])
            share = ((going + 1) / (going + waiting + 1))[log.action] * ending_factors(log, waiting.sum() / self.seen)
            weight = np.where(log.done, weight * share.clip(1e-6, 1), weight)
        return self.capped(replace(log, weight=weight))

    def revise(self, change: Callable[[Dataset], Dataset], half_life: float | None) -> None:
        """Change the rows that are held, which were sampled under that half-life."""
        if self.seen:
            log, ranks = self._compact()
            faster = self._decay - math.log(2) / (half_life or math.inf)
            self._logs, self._ranks, self._bars = [change(log)], [ranks + np.outer(ranks[:, 1], [faster, 0])], {}
            self._note_extremes(self._logs[0].reward)

    def pool(self, pooling: Mapping[Label, Label]) -> None:
        """Take the actions with these keys as others, in the rows that are held."""
        for key, other in pooling.items():
            if seen := self._seen_by_action.pop(_name(key), 0):
                self._seen_by_action[_name(other)] = self._seen_by_action.get(_name(other), 0) + seen
        self._logs, self._bars = [log.pooled(pooling) for log in self._logs], {}

    def dump(self) -> StateDict:
        rows = {"log": (held := self._compact())[0].dump(), "ranks": held[1]} if self.seen else {}
        rows |= {"extremes": self._extremes} | ({"counts": self._counts.copy()} if self._counts.any() else {})
        return rows | {"seen": self.seen, "capacity": self.capacity, "by_action": list(self._seen_by_action.items())}

    def restore(self, tree: StateDict) -> None:
        self.seen, self._seen_by_action = tree["seen"], dict(tree["by_action"])
        self._logs, self._ranks = ([Dataset.restored(tree["log"])], [tree["ranks"]]) if self.seen else ([], [])
        self._held, self._bars = sum(map(len, self._logs)), {}
        self.capacity = min(self._size, tree["capacity"])
        self._counts = np.array(tree.get("counts", np.zeros(COUNTERS)), np.uint32)
        self._note_extremes(tree.get("extremes", self._logs[0].reward if self.seen else np.zeros(0)))

    def _note_extremes(self, rewards: np.ndarray) -> None:
        self._extremes = rewards[outermost(rewards)]

    def _compact(self) -> tuple[Dataset, np.ndarray]:
        log, ranks = join_datasets(self._logs), np.concatenate(self._ranks)
        if len(log) > self.capacity:
            priority = ranks[:, 0]
            kept, highest = self._reserved(log, priority), np.argpartition(-priority, self.capacity)[: self.capacity]
            bars = np.full(len(log.actions), priority[highest].min())
            np.minimum.at(bars, log.action[kept], priority[kept])
            has_room = np.bincount(log.action, minlength=len(bars)) < self._reserve(log)
            self._bars = dict(zip(map(_name, log.actions), np.where(has_room, -np.inf, bars).tolist(), strict=True))
            kept[highest] = True
            if np.count_nonzero(~kept) > _SLACK * self.capacity:
                log, ranks = log[np.flatnonzero(kept)].trimmed(), ranks[kept]
        self._logs, self._ranks, self._held = [log], [ranks], len(log)
        return log, ranks

    def _reserved(self, log: Dataset, priority: np.ndarray) -> np.ndarray:
        """Each action's rows of the highest priority."""
        reserved, most = np.zeros(len(log), bool), self._reserve(log)
        by_action = np.argsort(log.action.astype(np.int16), kind="stable")
        for rows in np.split(by_action, np.bincount(log.action).cumsum()[:-1]):
            reserved[rows if len(rows) <= most else rows[np.argpartition(-priority[rows], most)[:most]]] = True
        return reserved

    def _reserve(self, log: Dataset) -> int:
        """The rows that each action keeps in any case."""
        return self.capacity // (4 * len(log.actions))


def _name(action: Label) -> str:
    return repr(label_key(action))


def shuffled(log: Dataset) -> Dataset:
    return log[random_order(log)]


def random_order(log: Dataset) -> np.ndarray:
    """One that depends only on what the rows hold."""
    actions = np.array([text_code(label_text(label_key(action))) for action in log.actions])[log.action]
    bits = np.zeros(len(log), np.uint64)
    for column in (actions, log.reward, log.done, *log.state.cells.T, *log.next_state.cells.T):
        bits = mixed(bits ^ np.where(np.isnan(column), math.pi, column + 0.0).view(np.uint64))
    order = np.argsort(bits, kind="stable")
    copy = np.arange(len(log)) - np.searchsorted(bits[order], bits[order])  # or equal rows would stay together
    return order[np.argsort(mixed(bits[order] + copy.astype(np.uint64)), kind="stable")]
