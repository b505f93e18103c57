"""The propensity model b(a|x): how likely the logged system is to take each action."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset

# Loading LightGBM takes seconds, which a table's learner should not pay.
if TYPE_CHECKING:
    import lightgbm

_MOST_LEVELS = 250
_MOST_BINS = 400_000  # over all fields and actions
_SETTINGS = {
    "objective": "multiclass",
    "min_data_in_leaf": 30,
    "lambda_l2": 10,
    "max_delta_step": 4,
    "verbose": -1,
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
    "min_gain_to_split": 4,
}


@dataclass(frozen=True)
class Inputs:
    """Fields as LightGBM takes them: each of `quantities` as it is, then each of `categories` by number."""

    quantities: list[str]
    categories: list[str]
    levels: list[np.ndarray]

    @classmethod
    def of(cls, states: Frame) -> "Inputs":
        quantities, categories, levels = [], [], []
        for name in states.names:
            column = states.column(name)
            texts, counts = np.unique(column[column >= TEXT], return_counts=True)
            common = np.argsort(-counts, kind="stable")[: min(_MOST_LEVELS, np.count_nonzero(counts >= 10))]
            if len(common):
                categories.append(name)
                levels.append(np.sort(texts[common]))
            if (column < TEXT).any():
                quantities.append(name)
        return cls(quantities, categories, levels)

    @property
    def names(self) -> list[str]:
        return self.quantities + self.categories

    def __call__(self, states: Frame) -> np.ndarray:
        cells, first = states.under(tuple(self.names)).cells.copy(), len(self.quantities)
        cells[:, :first][cells[:, :first] >= TEXT] = np.nan
        for place, levels in enumerate(self.levels, first):
            number = np.searchsorted(levels, cells[:, place]).clip(max=len(levels) - 1)
            cells[:, place] = np.where(levels[number] == cells[:, place], number, len(levels))
        return cells


@dataclass(frozen=True)
class PropensityModel:
    """Boosted trees, stopped early on rows that they have not seen. With too few rows, each action's `shares`.

    A log is `deterministic` if its actions follow from the fields, so that no two are ever compared.
    If it is `among_allowed`, the trees add to the logs of the `shares`, and both are as if every action were allowed.
    """

    inputs: Inputs
    trees: str | None
    shares: np.ndarray
    deterministic: bool = False
    among_allowed: bool = False

    @classmethod
    def of(
        cls, log: Dataset, config: FitConfig, between_rounds: Callable[[], None] = lambda: None
    ) -> "PropensityModel":
        """The log's rows must be in random order."""
        import lightgbm

        actions = len(log.actions)
        shares = np.bincount(log.action, log.weight, actions) / log.weight.sum()
        allowed = log.allowed if log.allowed is not None and not log.allowed.all() else None
        shares = shares if allowed is None else _if_all_were_allowed(shares, allowed[:30_000], log.weight[:30_000])
        log = log[: max(config.propensity_cells // actions, 30_000)]
        inputs = Inputs.of(log.state)
        if actions < 2 or len(log) < config.propensity_rows or not inputs.names:
            return cls(inputs, None, shares, deterministic=actions < 2)
        cells, cut = inputs(log.state), int(config.taught_share * len(log))
        categorical: Any = list(range(len(inputs.quantities), len(inputs.names)))
        taught = lightgbm.Dataset(
            cells[:cut], log.action[:cut], weight=log.weight[:cut], categorical_feature=categorical
        )
        unseen = lightgbm.Dataset(cells[cut:], log.action[cut:], weight=log.weight[cut:], reference=taught)
        if allowed is not None:
            start = np.where(allowed[: len(log)], np.log(shares + 1e-9), -40.0)
            taught.set_init_score(start[:cut])
            unseen.set_init_score(start[cut:])
        callbacks: Any = [lightgbm.early_stopping(3, verbose=False, min_delta=3e-4), lambda _: between_rounds()]
        # Hand rules have thresholds. Rows between one and the nearest bin's edge would pass for random.
        bins = int(np.clip(_MOST_BINS // (actions * len(inputs.names)), 127, 4095))
        settings = _SETTINGS | {"num_class": actions, "max_bin": bins}
        settings |= {"learning_rate": config.propensity_rate, "num_leaves": config.propensity_leaves}
        booster = lightgbm.train(settings, taught, config.propensity_trees, [unseen], callbacks=callbacks)

        def guess(some: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            scores = np.asarray(booster.predict(some, num_threads=1, raw_score=True))
            return softmax(scores if allowed is None else scores + start[cut:][rows], axis=1)

        read = np.flatnonzero(booster.feature_importance()[: len(inputs.quantities)])
        lists = np.zeros(len(log)) if allowed is None else allowed[: len(log)] @ np.sqrt(np.arange(actions) + 0.1)
        deterministic = _repeats_itself(booster, cells, lists, log.action) or _follows_a_rule(
            guess, read, cells[cut:], log.action[cut:]
        )
        return cls(inputs, booster.model_to_string(), shares, deterministic, allowed is not None)

    @property
    def reliance(self) -> dict[str, float]:
        """Each field's share in what the trees explain."""
        gains = np.zeros(len(self.inputs.names)) if self.trees is None else self._booster.feature_importance("gain")
        return dict(zip(self.inputs.names, (gains / (gains.sum() or 1)).tolist(), strict=True))

    def __call__(self, states: Frame) -> np.ndarray:
        """b, (rows, actions)."""
        if self.trees is None or not len(states):
            return np.tile(self.shares.astype(np.float32), (len(states), 1))
        scores = np.asarray(self._booster.predict(self.inputs(states), num_threads=1, raw_score=True))
        return softmax(scores + self.among_allowed * np.log(self.shares + 1e-9), axis=1).astype(np.float32)

    @cached_property
    def _booster(self) -> "lightgbm.Booster":
        import lightgbm

        return lightgbm.Booster(model_str=self.trees)


def has_overlap(log: Dataset, model: PropensityModel, config: FitConfig) -> bool:
    """Whether chance had a say in enough actions for any two to be compared."""
    if len(log.actions) < 2:
        return False
    if log.propensities is None:
        return not model.deterministic
    chance = log.propensities[np.arange(len(log)), log.action]
    if log.probability is not None:
        chance = np.where(np.isnan(chance), log.probability, chance)
    unrecorded = 0 if model.deterministic else np.count_nonzero(np.isnan(chance))
    return bool(np.count_nonzero(chance < 0.9) + unrecorded >= config.least_random_actions)


def _if_all_were_allowed(shares: np.ndarray, allowed: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Luce's choice model, by iterative scaling. An action that was on offer only briefly is not rare for that."""
    found, offered = shares + 1e-9, allowed.astype(np.float32)
    for _ in range(30):
        found = (shares + 1e-9) / ((weight / weight.sum() / (offered @ found)) @ offered + 1e-6)
        found /= found.sum()
    return found


def _repeats_itself(booster: "lightgbm.Booster", cells: np.ndarray, lists: np.ndarray, action: np.ndarray) -> bool:
    """Whether most rows agree with another in their `lists`, the fields that the trees rely on, and the action."""
    gains = booster.feature_importance("gain")
    relied = np.column_stack([np.nan_to_num(cells[:, gains > 0.01 * gains.sum()], nan=np.pi), lists])
    order = np.lexsort(relied.T)
    twins = (np.diff(relied[order], axis=0) == 0).all(axis=1)
    return bool(twins.mean() > 0.5 and np.count_nonzero(np.diff(action[order])[twins]) <= 2)


def _follows_a_rule(
    predict: Callable[[np.ndarray, Any], np.ndarray], read: np.ndarray, cells: np.ndarray, action: np.ndarray
) -> bool:
    """Trees only approximate a fixed rule, so they miss some unseen rows. But unlike chance, they miss none that they
    are sure of, and for most misses a small change in one field makes them right.
    """
    guess = predict(cells, slice(None))
    missed = guess.argmax(axis=1) != action
    if missed[np.argsort(-guess.max(axis=1), kind="stable")[: len(missed) // 2]].mean() > 0.004:
        return False
    rows = np.flatnonzero(missed)[:300]
    explained = np.zeros(len(rows), bool)
    for field in read if len(rows) else ():
        values = np.unique(cells[:, field])
        for step in (-1 - len(values) // 50, 1 + len(values) // 50):
            moved = cells[rows]
            moved[:, field] = values[(np.searchsorted(values, moved[:, field]) + step).clip(0, len(values) - 1)]
            explained |= predict(moved, rows).argmax(axis=1) == action[rows]
    return bool(np.count_nonzero(~explained) <= max(0.35 * len(rows), 2))
