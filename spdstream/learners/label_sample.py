"""Some units' rows of a table, in order. Its counts forget whose rows they were, and hidden state needs that."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.batch import Batch
from spdstream.data.columns import Coded, unlabelled
from spdstream.data.frame import TEXT, frame_of_records
from spdstream.data.labels import Label, Labels
from spdstream.data.limits import Limits
from spdstream.data.raw import checked_record
from spdstream.learners.discounting import Discounting
from spdstream.learners.extremes import outermost, reward_caps
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.memory import with_past
from spdstream.learners.features.encode.sequences import ending_factors, sequences
from spdstream.learners.features.encode.summaries import memory_for
from spdstream.learners.features.nuisance.hidden_state import shows_hidden_state
from spdstream.policy.memory import label_fields, past_names
from spdstream.policy.snapshot import Cap, Memory
from spdstream.runtime.storage import StateDict

_MOST_ROWS = 80_000
_FEW_UNITS = 400  # with no more, it drops old rows and not whole units
_MOST_ACTIONS = 200
_NUMBERS = ("time", "step", "elapsed", "known_reward", "probability")
_ROW = np.dtype(
    [(name, "i8") for name in ("unit", "episode", "state", "action", "next_state", "done")]
    + [(name, "f8") for name in ("reward", *_NUMBERS)]
)
_ANY_LENGTH = Limits(max_label_bytes=2**30)


class LabelSample:
    """It keeps the units whose keys hash below a bound, which halves whenever it is full. `seen` counts all offered."""

    def __init__(self) -> None:
        self._labels = Labels()
        self._parts = [np.zeros(0, _ROW)]
        self._held = self.seen = self._halvings = 0

    def __len__(self) -> int:
        return self._held

    def add(self, batch: Batch) -> None:
        if batch.unit is None or batch.count is not None:
            return
        self.seen += len(batch)
        owner = batch.unit if batch.episode is None else batch.episode
        batch = batch[np.flatnonzero(self._is_kept(owner) & (owner != 0))]
        rows = np.zeros(len(batch), _ROW)
        for name in ("state", "action", "next_state"):
            column: Coded = getattr(batch, name)
            codes, places = np.unique(column.codes, return_inverse=True)
            labels = (column.values[code] for code in codes.tolist())
            rows[name] = np.array([0 if label is None else self._labels.add(label) for label in labels])[places]
        for name in ("unit", "episode", "done", "reward", *_NUMBERS):
            rows[name] = (np.nan if name in _NUMBERS else 0) if (given := getattr(batch, name)) is None else given
        self._parts.append(rows)
        self._held += len(rows)
        if self._held > _MOST_ROWS or len(self._parts) > 500:
            self._compact()

    def rows(self) -> tuple[Dataset, list[Label], np.ndarray]:
        """With the parts of each label as fields. It also gives the labels, and (rows, 2) places among them."""
        rows, labels = self._compact(), list(self._labels.shown)
        states, places = np.unique([rows["state"], rows["next_state"]], return_inverse=True)
        frame = frame_of_records([checked_record(label_fields(labels[k]), _ANY_LENGTH) for k in states.tolist()])
        now, later = places.reshape(2, -1)
        reward, blank = (
            rows["reward"].clip(*reward_caps(rows["reward"][outermost(rows["reward"])], len(rows))),
            unlabelled(len(rows)),
        )
        known: dict[str, Any] = {name: rows[name].copy() for name in ("unit", "episode", *_NUMBERS)}
        known["probability"] = None if np.isnan(known["probability"]).all() else known["probability"]
        batch = Batch(blank, Coded(labels, rows["action"].copy()), blank, reward, rows["done"] != 0, **known)
        log = Dataset.of(replace(batch, fields=frame[now], next_fields=frame[later]))
        return _without_lone_texts(log), [labels[k] for k in states.tolist()], np.column_stack([now, later])

    def dump(self) -> StateDict:
        rows = self._compact().view(np.int64).reshape(-1, _ROW.itemsize // 8)
        return {
            "rows": rows,
            "labels": msgspec.json.encode(self._labels.shown),
            "seen": self.seen,
            "halvings": self._halvings,
        }

    def restore(self, tree: StateDict) -> None:
        self._labels = Labels(msgspec.json.decode(tree["labels"], type=list[Label]))
        words = np.array(tree["rows"], np.int64)
        unknown = np.full((len(words), _ROW.itemsize // 8 - words.shape[1]), np.nan)  # an earlier format had fewer
        self._parts = [np.hstack([words, unknown.view(np.int64)]).view(_ROW).ravel()]
        self._held, self.seen, self._halvings = len(self._parts[0]), tree["seen"], tree["halvings"]

    def _is_kept(self, owner: np.ndarray) -> np.ndarray:
        return mixed(owner) <= np.uint64((2**64 - 1) >> self._halvings)

    def _compact(self) -> np.ndarray:
        rows = np.concatenate(self._parts)
        while len(rows) > _MOST_ROWS:
            owner = np.where(rows["episode"], rows["episode"], rows["unit"])
            self._halvings += (are_many := len(np.unique(owner)) > _FEW_UNITS)
            rows = rows[self._is_kept(owner)] if are_many else rows[-_MOST_ROWS // 2 :]
        if len(self._labels) > 3 * _MOST_ROWS:
            names = ("state", "action", "next_state")
            used, places = np.unique([rows[name] for name in names], return_inverse=True)
            self._labels = Labels(self._labels.shown[k] for k in used.tolist())
            rows["state"], rows["action"], rows["next_state"] = places.reshape(3, -1)
        self._parts, self._held = [rows], len(rows)
        return rows


def table_errors(
    log: Dataset, places: np.ndarray, values: np.ndarray, discounting: Discounting
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Each row's δ and its action's advantage, by a table's `values`. The function centres columns by pair."""
    pair = np.unique(places[:, 0] * len(log.actions) + log.action, return_inverse=True)[1]
    sizes = np.bincount(pair)[pair]

    def beyond_the_pair(columns: np.ndarray) -> np.ndarray:
        means = np.column_stack([np.bincount(pair, column)[pair] for column in columns.T]) / sizes[:, None]
        return (columns - means) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[:, None]

    target = log.reward + log.discount(discounting) * values[places[:, 1]]
    by_state = (np.bincount(places[:, 0], target) / np.bincount(places[:, 0]).clip(1))[places[:, 0]]
    return beyond_the_pair(target[:, None])[:, 0], np.bincount(pair, target)[pair] / sizes - by_state, beyond_the_pair


def table_memory(
    log: Dataset, places: np.ndarray, values: np.ndarray, discounting: Discounting, caps: tuple[Cap, ...] = ()
) -> Memory | None:
    """What to remember, if a table with these `values` misses something that the units' pasts show, or under caps."""
    kept = ~log.done | (ending_factors(log) > 0.5)
    log, places = log[kept], places[kept]
    found = sequences(log)
    memory = memory_for(log, found, discounting, DEFAULT, caps) if len(log.actions) <= _MOST_ACTIONS else None
    if memory is None or memory.caps:
        return memory
    error, advantage, beyond_the_pair = table_errors(log, places, values, discounting)
    names = past_names(memory)
    past = with_past(log, found, memory).state.under(names).cells
    common = np.argsort(-np.bincount(log.action))[:4]
    visits = np.bincount(places[:, 0]).clip(1)
    residual = np.column_stack(
        [(log.action == k) - (np.bincount(places[:, 0], log.action == k) / visits)[places[:, 0]] for k in common]
    )
    return memory if shows_hidden_state(error, past, names, residual, advantage, beyond_the_pair, DEFAULT) else None


def _without_lone_texts(log: Dataset) -> Dataset:
    """Rules must not name what only one of many units has had."""
    if len(np.unique(log.owner)) <= _FEW_UNITS // 2:
        return log
    both = np.vstack([log.state.cells, log.next_state.cells])
    for column in both.T:
        pairs = np.unique(np.column_stack([column, np.tile(log.owner, 2)])[column >= TEXT], axis=0)
        texts, units = np.unique(pairs[:, 0], return_counts=True)
        column[np.isin(column, texts[units == 1])] = np.nan
    state, following = (replace(log.state, cells=cells) for cells in np.split(both, 2))
    return replace(log, state=state, next_state=following)
