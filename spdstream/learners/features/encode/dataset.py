"""The transitions that a fit works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.frame import Frame, join_frames
from spdstream.data.labels import Label, Labels, label_key, label_order, to_label
from spdstream.learners.discounting import Discounting
from spdstream.runtime.storage import StateDict

_UNKNOWN = {"elapsed": np.nan, "time": np.nan, "unit": 0, "step": np.nan, "episode": 0, "known_reward": np.nan}
_UNKNOWN |= {"probability": np.nan}


@dataclass(frozen=True)
class Dataset:
    """Row i took `actions[action[i]]`, and stands for `weight[i]` independent transitions.

    `propensities` holds the probability that each action was drawn with, where that was recorded, and NaN elsewhere.
    `allowed` says which actions could be taken, and `restricted` whether an action not yet known could not.
    All three are None if no row says.

    `elapsed` is the seconds until the next state and `time` the decision's own, each NaN where it is unknown. `unit` is
    the key of the row's customer or machine, or 0, and `step` its number in the episode, or NaN. `episode` and
    `known_reward` are those of `Batch`. `probability` is that of the row's own action, where only
    that is known. Each is None if no row says.
    """

    actions: tuple[Label, ...]
    state: Frame
    action: np.ndarray
    next_state: Frame
    reward: np.ndarray
    done: np.ndarray
    weight: np.ndarray
    propensities: np.ndarray | None = None
    allowed: np.ndarray | None = None
    restricted: np.ndarray | None = None
    elapsed: np.ndarray | None = None
    time: np.ndarray | None = None
    unit: np.ndarray | None = None
    step: np.ndarray | None = None
    episode: np.ndarray | None = None
    known_reward: np.ndarray | None = None
    probability: np.ndarray | None = None

    @classmethod
    def of(cls, batch: Batch, categories: Sequence[str] = ()) -> "Dataset":
        """Actions and fields are sorted, so that nothing depends on which came first."""
        assert batch.fields is not None and batch.next_fields is not None
        used = batch.action.used().tolist()
        offers = (
            {}
            if batch.offer is None
            else {k: offer for k in batch.offer.used().tolist() if (offer := batch.offer.values[k])}
        )
        offered = [action for offer in offers.values() for action in offer.actions]
        labels = _sorted([*(batch.action.values[code] for code in used), *offered])
        numbers = np.zeros(len(batch.action.values), np.int64)
        numbers[used] = [labels.find(batch.action.values[code]) for code in used]
        propensities = allowed = restricted = None
        if batch.offer is not None and offers:
            propensities = np.full((len(batch.offer.values), len(labels)), np.nan, np.float32)
            allowed = np.ones(propensities.shape, bool)
            for code, offer in offers.items():
                places = list(map(labels.find, offer.actions))
                allowed[code] = not offer.complete
                allowed[code, places] = True
                if offer.is_whole:
                    propensities[code] = 0
                    propensities[code, places] = offer.probabilities
            restricted = np.array([bool(offer and offer.complete) for offer in batch.offer.values])
            rows = batch.offer.codes
            propensities, allowed, restricted = propensities[rows], allowed[rows], restricted[rows]
        names = tuple(sorted(batch.fields.names))
        state, following = (
            frame.under(names).with_categories(categories) for frame in (batch.fields, batch.next_fields)
        )
        if batch.done.any():
            following = replace(following, cells=following.cells.copy())
            following.cells[batch.done] = np.nan
        parts = (state, numbers[batch.action.codes], following, batch.reward.copy(), batch.done.copy())
        known = {name: column.copy() for name in _UNKNOWN if (column := getattr(batch, name, None)) is not None}
        if propensities is not None and "probability" in known:  # where all of them are known, no row needs a weight
            known["probability"][(propensities < 1).all(axis=1)] = np.nan
        return cls(tuple(labels.shown), *parts, np.ones(len(batch)), propensities, allowed, restricted, **known)

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def owner(self) -> np.ndarray:
        """The key of the customer or machine whose past each row belongs to, or 0."""
        unit = np.zeros(len(self), np.int64) if self.unit is None else self.unit
        return unit if self.episode is None else np.where(self.episode, self.episode, unit)

    @property
    def certain(self) -> np.ndarray:
        """The rows that are on record as having had no other action to draw."""
        return np.zeros(len(self), bool) if self.propensities is None else self.propensities.max(axis=1) > 1 - 1e-6

    def discount(self, discounting: Discounting) -> np.ndarray:
        """What each row's next state counts for: 0 at an ending."""
        return discounting.of(self.elapsed, len(self)) * ~self.done

    def __getitem__(self, rows: np.ndarray | slice) -> "Dataset":
        names = [field.name for field in fields(self) if field.name != "actions"]
        return replace(self, **{name: part[rows] for name in names if (part := getattr(self, name)) is not None})

    def under(self, actions: tuple[Label, ...]) -> "Dataset":
        """The rows whose action is one of `actions`, numbered by those."""
        if actions == self.actions:
            return self
        labels = Labels(actions)
        places = np.array([labels.find(action) for action in self.actions], np.int64)
        log, known = self[places[self.action] >= 0], places >= 0
        propensities = allowed = None
        if log.propensities is not None and log.allowed is not None and log.restricted is not None:
            propensities = np.tile(0 * log.propensities[:, :1], len(actions))
            allowed = np.tile(~log.restricted[:, None], len(actions))
            propensities[:, places[known]] = log.propensities[:, known]
            allowed[:, places[known]] = log.allowed[:, known]
        return replace(log, actions=actions, action=places[log.action], propensities=propensities, allowed=allowed)

    def pooled(self, pooling: Mapping[Label, Label]) -> "Dataset":
        """With the actions under their keys in `pooling` taken as others."""
        renamed = [pooling.get(label_key(action), action) for action in self.actions]
        labels = _sorted(renamed)
        places = np.array(list(map(labels.find, renamed)))
        log, members = (
            replace(self, actions=tuple(labels.shown), action=places[self.action]),
            np.eye(len(labels), dtype=np.float32)[places],
        )
        if self.propensities is None or self.allowed is None:
            return log
        return replace(log, propensities=self.propensities @ members, allowed=self.allowed @ members > 0)

    def trimmed(self) -> "Dataset":
        return replace(self, state=self.state.trimmed(), next_state=self.next_state.trimmed())

    def dump(self) -> StateDict:
        tree = vars(self) | {"state": self.state.dump(), "next_state": self.next_state.dump()}
        tree["chances"] = tree.pop("propensities")
        return tree

    @classmethod
    def restored(cls, tree: StateDict) -> "Dataset":
        frames = {name: Frame.restored(tree[name]) for name in ("state", "next_state")}
        parts: StateDict = tree | frames | {"actions": tuple(to_label(action, "action") for action in tree["actions"])}
        return cls(propensities=parts.pop("chances", None), **parts)


def join_datasets(logs: Sequence[Dataset]) -> Dataset:
    if len(logs) == 1:
        return logs[0]
    actions = tuple(_sorted([action for log in logs for action in log.actions]).shown)
    logs = [log.under(actions) for log in logs]

    def column(name: str, filler: float | None = None) -> Any:
        parts = [getattr(log, name) for log in logs]
        if (present := next((part for part in parts if part is not None), None)) is None:
            return None
        blank = [np.broadcast_to(np.array(filler or 0, present.dtype), (len(log), *present.shape[1:])) for log in logs]
        return np.concatenate([absent if part is None else part for part, absent in zip(parts, blank, strict=True)])

    state, following = (join_frames([getattr(log, name) for log in logs]) for name in ("state", "next_state"))
    names = tuple(sorted(state.names))
    plain = {name: column(name) for name in ("action", "reward", "done", "weight", "restricted")}
    optional = {
        name: column(name, filler) for name, filler in (_UNKNOWN | {"propensities": np.nan, "allowed": True}).items()
    }
    return Dataset(actions, state=state.under(names), next_state=following.under(names), **plain, **optional)


def _sorted(actions: list[Label]) -> Labels:
    return Labels(sorted(Labels(actions).shown, key=label_order))
