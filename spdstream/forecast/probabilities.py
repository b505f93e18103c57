"""Checks logged probabilities against the actions that were taken.

If each is the chance that its row's action had, the rows that took an action, each weighted by 1/p, add up to all the
rows in which that action was possible (Horvitz and Thompson, 1952).
"""

import re
from collections.abc import Callable

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.columns import Coded
from spdstream.data.labels import Label, as_argument, label_key, label_text
from spdstream.data.limits import quoted
from spdstream.forecast.residuals import ActionResiduals
from spdstream.forecast.survey import Doubt, Survey

_LEAST_ROWS = 30
_LEAST_Z = 4.0
_TOLERANCE = 0.1  # for rounding
_CONVENTION = 5.0  # the log odds, before any data, that such a field is of the action 1
_BANDS = np.linspace(0.1, 0.9, 9) + 0.0137  # at a round number, rounding would part p from 1 − (1 − p)
_POSSIBLE = 0.002  # the least estimated propensity of an action that a state allows
_HINT = re.compile(r"prob|propens|chance|weight|(?<![a-z])(p|ps|pi|pscore|ip[sw]|iptw|logp)(?![a-z])", re.IGNORECASE)
_FORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "{}": np.asarray,
    "{} / 100": lambda percent: percent / 100,
    "1 / {}": np.reciprocal,
    "exp({})": np.exp,
}


def always_that_of(action: Coded, probability: np.ndarray) -> Label | None:
    """Of two actions, the one whose probability every row gives, as a trial's does that of the treatment."""
    keys = {code: label_key(action.values[code]) for code in action.used().tolist() if action.values[code] is not None}
    if len(pair := list(dict.fromkeys(keys.values()))) != 2:
        return None
    known = np.isin(action.codes, list(keys)) & (probability >= 0) & (probability <= 1)
    second = np.isin(action.codes[known], [code for code, key in keys.items() if key == pair[1]])
    chance = probability[known]
    if _misfit(second, np.where(second, chance, 1 - chance)) <= _LEAST_Z:
        return None
    fits = [np.log(np.where(took, chance, 1 - chance).clip(1e-6)).sum() for took in (~second, second)]
    best = int(np.argmax([fit + _CONVENTION * (action == 1) for fit, action in zip(fits, pair, strict=True)]))
    return pair[best] if _misfit(second == best, chance) < _LEAST_Z else None


def probability_doubts(survey: Survey, possible: np.ndarray) -> list[Doubt]:
    """`possible` is (rows, actions): the propensities that were estimated from the state."""
    assert survey.probability is not None
    known = ~np.isnan(survey.probability)
    action, chance, possible = survey.action[known], survey.probability[known], possible[known] > _POSSIBLE
    taken = np.unique(action)
    if len(action) < _LEAST_ROWS or all(np.ptp(chance[action == one]) == 0 for one in taken):
        return []  # such weights change nothing
    wrong = (
        "the logged probabilities do not fit the actions that were taken, so the lift is unsafe. --probability takes a "
        "field or an expression with the chance of each row's own action; if the log has none, set --probability ''"
    )
    if _two_actions_misfit(action, chance):
        return [Doubt(wrong, unsafe=True)]
    for place, one in enumerate(np.argsort(-np.bincount(survey.action), kind="stable")[: possible.shape[1]]):
        weights = (action == one) / chance
        if weights.mean() > 1 + (margin := _margin(weights)):
            return [Doubt(wrong, unsafe=True)]
        if np.count_nonzero(weights) >= _LEAST_ROWS and weights.mean() < possible[:, place].mean() - margin:
            text = (
                f"by the logged probabilities, the action {quoted(label_text(survey.actions[one]))} was possible in "
                f"only {weights.mean():.0%} of the rows, so the lift is unsafe. Add what ruled it out to the state; "
                "or, if the field is not the chance of each row's own action, set --probability ''"
            )
            return [Doubt(text, unsafe=True)]
    return []


def unused_probabilities(survey: Survey, residuals: ActionResiduals) -> list[Doubt]:
    """A field that fits the actions as their probabilities would, and whose weights would change the comparison.

    Where each row gives its own action's, that need not predict the action, so no other check sees it. Only a name
    that hints at a probability is also read as a percentage, a weight or a logarithm.
    """
    for name in survey.suspects if survey.flags["probability"] is None else ():
        numbers = survey.outside.numbers(name)
        for form in _FORMS if _HINT.search(name) else ["{}"]:
            with np.errstate(all="ignore"):
                chance = _FORMS[form](numbers)
            if _fits(residuals.action, chance) and _moves_the_comparison(residuals, chance):
                spelt = form.format(name if name.isidentifier() or form == "{}" else f"`{name}`")
                flag = as_argument(spelt)
                text = (
                    f"the field {quoted(name)} seems to tell the chance that each action had, and allowing for that "
                    f"changes the comparison, so the lift is unsafe. Add --probability {flag}, or --probability '' if "
                    "it is something else"
                )
                return [Doubt(text, unsafe=True)]
    return []


def as_if_random(survey: Survey) -> Survey:
    """Rows drawn by their weights. If the probabilities are right, nothing in them predicts the action."""
    assert survey.probability is not None
    shares = np.bincount(survey.action)[survey.action] / len(survey.action)
    weights = np.nan_to_num(shares / survey.probability, nan=1.0)
    luck = (mixed(np.arange(len(weights)) + len(weights)) >> np.uint64(11)) / 2.0**53
    return survey.only(luck * weights.max() < weights)


def _fits(action: np.ndarray, chance: np.ndarray) -> bool:
    """`action` numbers them from the commonest. Rows whose `chance` is NaN are passed over."""
    action, chance = action[known := ~np.isnan(chance)], chance[known]
    if len(chance) < _LEAST_ROWS or not 0 < chance.min() < chance.max() <= 1 or _two_actions_misfit(action, chance):
        return False
    by_action = ((action == one) / chance for one in np.flatnonzero(np.bincount(action) >= _LEAST_ROWS))
    return all(abs(weights.mean() - 1) < _margin(weights) for weights in by_action)


def _moves_the_comparison(residuals: ActionResiduals, chance: np.ndarray) -> bool:
    """Whether the weights move some action's reward more than the usual action's, beyond what the state explains."""
    moves = []
    for one in np.flatnonzero(np.bincount(residuals.action[known := ~np.isnan(chance)]) >= _LEAST_ROWS):
        weights, left = 1 / chance[rows := known & (residuals.action == one)], residuals.reward_residual[rows]
        weights /= weights.mean()
        influence = weights * (left - np.mean(weights * left)) - (left - left.mean())
        moves.append((np.mean((weights - 1) * left), influence.var() / len(left)))
    return any((move - moves[0][0]) ** 2 > _LEAST_Z**2 * (variance + moves[0][1]) for move, variance in moves[1:])


def _margin(weights: np.ndarray) -> float:
    """How far their mean may stray by chance or rounding."""
    return max(_LEAST_Z * float(weights.std()) / len(weights) ** 0.5, _TOLERANCE)


def _two_actions_misfit(action: np.ndarray, chance: np.ndarray) -> bool:
    second = action == action.max()
    return len(np.unique(action)) == 2 and _misfit(second, np.where(second, chance, 1 - chance)) > _LEAST_Z


def _misfit(happened: np.ndarray, chance: np.ndarray) -> float:
    """How far events stray from their chances, beyond rounding: the largest z among bands of like chances."""
    band = np.searchsorted(_BANDS, chance)
    surplus, variance, rows = (np.bincount(band, of) for of in (happened - chance, chance * (1 - chance), None))
    return float(((np.abs(surplus) - 0.02 * rows) / np.sqrt(variance + 1)).max(initial=0))
