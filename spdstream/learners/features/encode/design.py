"""Transitions as numbers, ready for any bases."""

from dataclasses import dataclass, fields

import numpy as np

from spdstream.data.labels import Label
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.embedding import Embedding
from spdstream.learners.features.encode.parts import by_rarest_part
from spdstream.policy.memory import PAST


@dataclass(frozen=True)
class Design:
    """A log's rows as arrays.

    point, next_point     (rows, coordinates)   the embedded states
    action                (rows,)               its number
    reward, weight        (rows,)
    discount              (rows,)               what the next state counts for: 0 at an ending
    propensity            (rows, actions)       the estimated b(a|x)
    recorded_propensity   (rows, actions)       what the action was drawn with, or b where that is unknown
    supported, barred     (rows, actions)       which actions the log takes often enough, and which were not allowed

    The coordinates from `first_past` on are the unit's past.
    """

    point: np.ndarray
    action: np.ndarray
    next_point: np.ndarray
    reward: np.ndarray
    discount: np.ndarray
    weight: np.ndarray
    propensity: np.ndarray
    recorded_propensity: np.ndarray
    supported: np.ndarray
    barred: np.ndarray
    first_past: int | None = None

    @classmethod
    def of(
        cls,
        log: Dataset,
        embedding: Embedding,
        propensity: np.ndarray,
        discounting: Discounting,
        passing: tuple[int, ...],
        config: FitConfig,
    ) -> "Design":
        if log.allowed is not None:
            propensity = np.where(log.allowed, propensity + 1e-9, 0).astype(np.float32)
            propensity /= propensity.sum(axis=1, keepdims=True)
        recorded_propensity = propensity
        if log.propensities is not None:
            recorded_propensity = np.where(np.isnan(log.propensities), propensity, log.propensities)
        weight = log.weight
        if log.probability is not None:  # weighted so, the log is as if the estimated propensity had drawn it
            ratio = propensity[np.arange(len(log)), log.action] / log.probability
            weight = weight * np.nan_to_num(ratio, nan=1.0).clip(max=config.largest_weight)
        barred = np.zeros(propensity.shape, bool) if log.allowed is None else ~log.allowed
        return cls(
            embedding(log.state),
            log.action,
            embedding(log.next_state),
            log.reward,
            log.discount(discounting),
            weight.astype(np.float32),
            propensity,
            recorded_propensity.astype(np.float32, copy=False),
            supported(propensity, log.actions, passing, config) & ~barred,
            barred,
            next((place for place, field in enumerate(embedding.owners) if field.startswith(PAST)), None),
        )

    def __len__(self) -> int:
        return len(self.reward)

    def __getitem__(self, rows: np.ndarray | slice) -> "Design":
        return Design(*(getattr(self, field.name)[rows] for field in fields(self)[:-1]), self.first_past)  # type: ignore[call-arg]

    @property
    def own(self) -> np.ndarray:
        """Which coordinates are the caller's fields.

        Only those are guarded at the log's edge. A policy that always acts must leave the log's range of counts.
        """
        return np.arange(self.point.shape[1]) < (np.inf if self.first_past is None else self.first_past)

    @property
    def steps(self) -> float:
        """The discounted number of decisions that lie ahead of a unit that never ends."""
        going = self.discount[self.discount > 0]
        return 1 / (1 - float(going.mean())) if len(going) else 1.0

    def action_residual(self, codes: np.ndarray) -> np.ndarray:
        """code(a) − E code, (rows, codes): what nobody could have foreseen about the action."""
        return codes[self.action] - self.recorded_propensity @ codes

    def taken(self, by_action: np.ndarray) -> np.ndarray:
        return by_action[np.arange(len(self)), self.action]


def supported(
    propensity: np.ndarray, actions: tuple[Label, ...], passing: tuple[int, ...], config: FitConfig
) -> np.ndarray:
    """The actions that the log takes often enough, at these fields, for them to be chosen; or whose parts it does."""
    return by_rarest_part(propensity, actions, passing) >= config.least_propensity * min(1, 10 / propensity.shape[1])


def crossed(contrast: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each row's outer product, flattened."""
    return (contrast[:, :, None] * functions[:, None, :]).reshape(len(contrast), -1)


def centred(by_action: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """Less its mean under the propensity. Both are (rows, actions)."""
    return by_action - np.einsum("na,na->n", propensity, by_action)[:, None]
