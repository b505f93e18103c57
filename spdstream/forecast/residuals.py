"""Conditional independence tests: whether something tells more about the action than the state does.

The residual is the action taken less its probability given the state. If the state holds all that the old rule read,
nothing that was known before the decision can predict it.
"""

from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from spdstream.data.frame import Frame
from spdstream.forecast.survey import Survey
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.nuisance.dependence import grouped, imbalance_p_value, predicts
from spdstream.learners.features.nuisance.propensity import Inputs, PropensityModel

_MOST_ACTIONS = 50  # the rarest beyond these are taken as one
_TESTED_ACTIONS = 4  # the commonest
_LEAST_Z = 4.0
_LEAST_EXPLAINED = 0.005  # of the action's variance; less may come from a rough fit of the old rule
_BOOSTING = {"learning_rate": 0.15, "num_leaves": 16, "min_data_in_leaf": 30, "verbose": -1, "num_threads": 1}


class ActionResiduals:
    """`action` numbers the actions from the commonest. `propensity` and `residual` are (rows, actions)."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        rank = np.argsort(np.argsort(-np.bincount(survey.action), kind="stable"))
        self.action = rank[survey.action].clip(max=_MOST_ACTIONS - 1)
        self._clusters = None if survey.cluster is None else numbered(survey.cluster)

    @cached_property
    def propensity(self) -> np.ndarray:
        if (label := self._survey.label) is None:
            return _propensity(self._survey.state, self.action)
        counts = np.zeros((label.max() + 1, self.action.max() + 1))
        np.add.at(counts, (label, self.action), 1)
        return (counts / counts.sum(axis=1, keepdims=True).clip(1))[label]

    @cached_property
    def residual(self) -> np.ndarray:
        return np.eye(self.propensity.shape[1])[self.action] - self.propensity

    def predicted_by(self, column: np.ndarray) -> bool:
        """Whether a field's values tell something about the action that the state does not.

        Trees fit a rule only roughly, so a column that is worked out from the state can seem to. One that really does
        makes them better on the rows that they were not taught.
        """
        groups, action, state = grouped(column), self.action, self._survey.state
        if not predicts(groups, action, self.propensity):
            return False
        if self._clusters is not None and imbalance_p_value(groups, action, self.propensity, self._clusters) > 0.001:
            return False
        if self._survey.label is not None:
            return True
        better = _propensity(_beside(state, column), action)
        unseen = np.arange(int(DEFAULT.taught_share * len(action)), len(action))
        gain = np.log(better[unseen, action[unseen]] / self.propensity[unseen, action[unseen]])
        return bool(gain.mean() > 0.002 + 3 * gain.std() / np.sqrt(len(gain))) or self._covaries_with_a_group(groups)

    def alike_within(self, groups: np.ndarray, order: np.ndarray | None = None) -> bool:
        """Whether a row's residual can be told from those of the rows before it in its group."""
        tested = range(self._tested)
        return any(self._covaries(self._history(self.residual[:, a], groups, order), a) for a in tested)

    def follow_earlier_rewards(self, units: np.ndarray) -> bool:
        """A placebo test: whether the action seems to affect the rewards that its unit had before it."""
        ranks = numbered(self._survey.reward).astype(float)
        earlier = self._history(ranks - ranks.mean(), units, self._survey.order)
        return any(self._covaries(earlier, action) for action in range(self._tested))

    def fixed_within(self, groups: np.ndarray, left: float = 0.15) -> bool:
        """Whether, within groups, under the share `left` remains of the variance that the state does not explain."""
        sizes, taken = np.bincount(groups), np.eye(self.propensity.shape[1])[self.action]
        if 3 * len(sizes) > len(groups):
            return False
        shares = np.array([np.bincount(groups, column) for column in taken.T]) / sizes
        within = (1 - (shares**2).sum(axis=0)) @ sizes / (len(groups) - len(sizes))
        unexplained = (self.residual**2).sum(axis=1).mean()
        return bool(within < left * unexplained and unexplained > 0.2 * taken.var(axis=0).sum())

    def rewards_differ_between(self, groups: np.ndarray) -> bool:
        """By an analysis of variance, of what the state and the action leave of the reward."""
        left, sizes = self.reward_residual, np.bincount(groups)
        between = (np.bincount(groups, left) ** 2 / sizes).sum()
        freedom, within = (len(sizes) - 1, len(groups) - len(sizes)), left @ left - between
        return bool(within > 0 and fdtrc(*freedom, between / freedom[0] / (within / freedom[1])) < 0.01)

    @property
    def _tested(self) -> int:
        return min(self.propensity.shape[1] - 1, _TESTED_ACTIONS)

    @cached_property
    def reward_residual(self) -> np.ndarray:
        """What the state and the action leave of the reward."""
        left = _unexplained(self._survey.reward, _beside(self._survey.state, self.action), self._cells(self.action))
        return left - left.mean()

    def _cells(self, within: np.ndarray | int = 0) -> np.ndarray | None:
        """The states of a table without bins. Other states are read as raw fields, as the forecast reads them."""
        label, recipe = self._survey.label, self._survey.recipe
        return None if label is None or (recipe and recipe.bins) else numbered(label * _MOST_ACTIONS + within)

    def _covaries_with_a_group(self, groups: np.ndarray) -> bool:
        """For a log that is too short to keep many rows back."""
        totals = np.array([np.bincount(groups, column) for column in self.residual.T[: self._tested]])
        means = totals / np.bincount(groups).clip(1)
        return len(groups) < 3000 and any(self._covaries(mean[groups], a) for a, mean in enumerate(means))

    def _history(self, values: np.ndarray, groups: np.ndarray, order: np.ndarray | None) -> np.ndarray:
        """The shrunken mean of the values before each row in its group. Its own cluster's are left out."""
        order = np.arange(len(values)) if order is None else order
        total, size = _running_sums(values, groups, order)
        if self._clusters is not None:
            own, own_size = _running_sums(values, numbered(groups * len(groups) + self._clusters), order)
            total, size = np.where(size > own_size, total - own, 0), size - own_size
        return total / (size + 2)

    def _covaries(self, column: np.ndarray, action: int) -> bool:
        """The generalised covariance measure: both sides lose what the state explains, so either fit may be rough."""
        residual, variance = self.residual[:, action], (self.action == action).var()

        def holds(column: np.ndarray) -> bool:
            scores = residual * column
            spread = scores @ scores
            if self._clusters is not None:
                spread = max(spread, (np.bincount(self._clusters, scores - scores.mean()) ** 2).sum())
            large = scores.mean() ** 2 > _LEAST_EXPLAINED * variance * column.var()
            return bool(large and scores.sum() ** 2 > _LEAST_Z**2 * spread)

        if not holds(column - column.mean()):
            return False
        left = _unexplained(column, self._survey.state, self._cells())
        return left.var() > 0.1 * column.var() and holds(left)


def numbered(values: np.ndarray) -> np.ndarray:
    """Each value's rank among the distinct ones."""
    return np.unique(values, return_inverse=True)[1]


def _running_sums(values: np.ndarray, groups: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By row, the sum and the number of its group's values that come strictly before it."""
    rows = np.lexsort((order, groups))
    begins = np.append(True, np.diff(groups[rows]) != 0)
    moves_on = begins | np.append(True, np.diff(order[rows]) != 0)
    first, own = (np.maximum.accumulate(np.arange(len(rows)) * marks) for marks in (begins, moves_on))
    sums, found = np.append(0, values[rows].cumsum()), np.empty((2, len(rows)))
    found[:, rows] = sums[own] - sums[first], own - first
    return found[0], found[1]


def _beside(state: Frame, column: np.ndarray) -> Frame:
    return Frame((*state.names, ""), np.column_stack([state.cells, column]), state.texts)


def _propensity(fields: Frame, action: np.ndarray) -> np.ndarray:
    size, actions = len(action), tuple(range(action.max() + 1))
    log = Dataset(actions, fields, action, fields, np.zeros(size), np.ones(size, bool), np.ones(size))
    return PropensityModel.of(log, DEFAULT)(fields).astype(float)


def _unexplained(column: np.ndarray, fields: Frame, cells: np.ndarray | None) -> np.ndarray:
    """What is left of a column by its mean in each of `cells`, or else by trees fitted to the other rows."""
    if cells is not None:
        return column - (np.bincount(cells, column) / np.bincount(cells))[cells]
    import lightgbm

    inputs, left, odd = Inputs.of(fields), column - column.mean(), np.arange(len(column)) % 2 == 1
    table, categorical = inputs(fields), list(range(len(inputs.quantities), len(inputs.names)))
    for half in (odd, ~odd) if inputs.names else ():
        taught = lightgbm.Dataset(table[half], column[half], categorical_feature=categorical)
        left[~half] = column[~half] - lightgbm.train(_BOOSTING, taught, 40).predict(table[~half], num_threads=1)
    return left
