"""Single transitions wait here until there are enough for arrays to pay. It also knows what there is room for."""

import math
from typing import Any

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.cells import MAX_FIELDS, too_many_fields
from spdstream.data.columns import Problems, as_column, coded, unlabelled
from spdstream.data.frame_builder import FrameBuilder
from spdstream.data.keys import keys_of_texts
from spdstream.data.labels import Labels, label_key
from spdstream.data.limits import Limits, Reason, Refused
from spdstream.data.times import to_seconds
from spdstream.data.transition import REQUIRED
from spdstream.data.units import unit_text
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.retiring import MAX_ACTIONS, OnOffer, pooled_batch
from spdstream.learners.features.encode.sample import Sample

_ROWS = 2048
_KEYS = {*REQUIRED, "done", "unit", "time"}


class Queue:
    def __init__(self, limits: Limits, known: Dataset | None = None) -> None:
        self._limits = limits
        self._actions = Labels(known.actions if known else ())
        self._on_offer = OnOffer(known)
        self._fields = set(known.state.names if known else ())
        self._rows: list[tuple[Any, ...]] = []
        self._frames = FrameBuilder((), limits)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def full(self) -> bool:
        return len(self._rows) >= _ROWS

    def offer(self, transition: Any) -> bool:
        """Takes a transition that is plainly good, with an action and fields that are known."""
        try:
            unit, time = "", math.nan
            if type(transition) is dict:
                if not transition.keys() <= _KEYS:
                    return False
                if (named := transition.get("unit")) is not None:
                    unit, time = (
                        unit_text(named),
                        math.nan if (at := transition.get("time")) is None else to_seconds(at),
                    )
                transition = (*(transition[key] for key in REQUIRED), transition.get("done", False))
            state, action, following, reward, done = transition if len(transition) == 5 else (*transition, False)
            action = self._actions.shown[self._actions.ids[action]]
            if not (isinstance(reward, float | int) and abs(reward) <= self._limits.max_reward and done in (0, 1)):
                return False
            if not self._rows:
                self._begin(state)
            frames = self._frames
            cells, later = frames.cells(state), frames.blank if done else frames.cells(following)
        except (KeyError, TypeError, ValueError, OverflowError):
            return False
        self._rows.append((cells, action, later, reward, done, unit, time))
        return True

    def take(self) -> Batch:
        state, action, following, reward, done, unit, time = zip(*self._rows, strict=True)
        self._rows, blank = [], unlabelled(len(reward))
        frames: dict[str, Any] = {"fields": self._frames.frame(state), "next_fields": self._frames.frame(following)}
        frames |= {"unit": keys_of_texts(unit), "time": np.array(time)} if any(unit) else {}
        return Batch(
            blank, coded(as_column(action)), blank, np.array(reward, float), np.array(done, bool), None, None, **frames
        )

    def refusals(self, batch: Batch) -> Problems:
        problems, codes = Problems(), batch.action.codes
        if batch.fields is not None and len(self._fields | set(batch.fields.names)) > MAX_FIELDS:
            strange = [name not in self._fields for name in batch.fields.names]
            problems.note(~np.isnan(batch.fields.cells[:, strange]).all(axis=1), lambda row: too_many_fields())
        most = min(MAX_ACTIONS, self._limits.max_actions)
        on_offer, pooling = self._on_offer.after(batch)
        if len(on_offer) > most:
            action = pooled_batch(batch, pooling).action
            actions = Labels(pooling.get(label_key(known), known) for known in self._actions.shown)
            in_order = codes[np.sort(np.unique(codes, return_index=True)[1])]
            beyond = [code for code in in_order.tolist() if actions.add(action.values[code]) >= most]
            text = f"the number of actions is past the limit for raw fields ({most}); round quantities to fewer values"
            problems.note(np.isin(codes, beyond), lambda row: Refused(text, Reason.LIMIT))
        return problems

    def admit(self, batch: Batch, sample: Sample) -> Batch:
        """The batch as it is to be learned. Retired actions are pooled in it, and in the `sample`."""
        if pooling := self._on_offer.admit(batch):
            batch = pooled_batch(batch, pooling)
            self._actions = Labels(pooling.get(label_key(known), known) for known in self._actions.shown)
            sample.pool(pooling)
        for code in batch.action.used().tolist():
            self._actions.add(batch.action.values[code])
        self._fields.update(batch.fields.names if batch.fields else ())
        return batch

    def _begin(self, state: Any) -> None:
        """The states that follow most likely list their fields as this one does."""
        order = [name for name in state if name in self._fields] if type(state) is dict else []
        self._frames = FrameBuilder([*order, *sorted(self._fields.difference(order))], self._limits)
