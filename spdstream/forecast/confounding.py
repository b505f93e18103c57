"""Looks for what the old system chose by, besides the state: a field, the unit, the time, or a whole group.

The action gets the credit for whatever such a cause does to the reward, so each makes the lift unsafe.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from spdstream.data.labels import as_argument
from spdstream.data.limits import quoted
from spdstream.data.transition import listed
from spdstream.forecast.residuals import ActionResiduals, numbered
from spdstream.forecast.survey import Doubt, Survey
from spdstream.learners.features.nuisance.dependence import explained_share, grouped

_MOST_NAMED = 10
_MANY_VALUES = 16
_RULE_LIKE = 0.1  # of the action's entropy
_SPANS = 20
_HOUR, _DAY = 3600, 86_400


def confounders(survey: Survey, residuals: ActionResiduals, endings: list[str]) -> list[Doubt]:
    """`endings` are fields that another check has named."""
    groups = _drawn_groups(survey, residuals)
    found = [
        _about_groups(groups[0]) if groups else None,
        _fields_outside_the_state(survey, residuals, {*endings, *groups}),
        # Units that share a calendar also share their past, so they would seem to be chosen by it.
        _the_time(survey, residuals) or _the_unit(survey, residuals),
    ]
    return [Doubt(text, unsafe=True) for text in found if text]


def _values(survey: Survey, name: str) -> np.ndarray:
    return numbered(np.nan_to_num(survey.outside.column(name), nan=np.pi))


def _state_flag(survey: Survey) -> str:
    return "--features" if survey.label is None else "--state"


def _drawn_groups(survey: Survey, residuals: ActionResiduals) -> list[str]:
    """The fields that fix the action, the coarsest first. A cost that follows the action has one value for each."""
    sizes = {}
    for name in survey.outside.names if survey.flags["cluster"] is None else ():
        groups = _values(survey, name)
        each_has_several = all(len(np.unique(groups[residuals.action == action])) > 1 for action in (0, 1))
        if name not in survey.operands and each_has_several and groups.max() >= 3 and residuals.fixed_within(groups):
            sizes[name] = groups.max()
    return sorted(sizes, key=sizes.__getitem__)


def _about_groups(name: str) -> str:
    return (
        f"the field {quoted(name)} fixes the action, so rows are not independent and the lift is unsafe. If whole "
        f"groups were drawn at random, add --cluster {as_argument(name)}. If the field only follows the action, list "
        "it in --effects and set --cluster ''"
    )


def _fields_outside_the_state(survey: Survey, residuals: ActionResiduals, named: set[str]) -> str | None:
    def predicts(name: str) -> bool:
        if residuals.predicted_by(survey.outside.column(name)):
            return True
        groups = _values(survey, name)  # an id, such as a household's, says nothing by its size
        return _MANY_VALUES < groups.max() < len(groups) / 2 and residuals.alike_within(groups)

    harmless = named | _outcomes_in_the_reward(survey, residuals.action)
    names = list(islice((name for name in survey.suspects if name not in harmless and predicts(name)), _MOST_NAMED))
    if not names:
        return None
    return (
        f"the {'fields' if len(names) > 1 else 'field'} {listed(names)} outside the state "
        f"{'predict' if len(names) > 1 else 'predicts'} the action, so the lift is unsafe. Each may be a cause, which "
        f"the old rule read, or only an outcome of the action. Add a cause to {_state_flag(survey)}, and list an "
        "outcome in --effects"
    )


def _outcomes_in_the_reward(survey: Survey, action: np.ndarray) -> set[str]:
    """The operands of the reward that are taken to follow the action, since some operand must.

    They are those that the action sets, such as a price; a lone other one; or else the flags and small counts among
    amounts, as in `basket * bought`.
    """

    def is_set_by_the_action(name: str) -> bool:
        values = _values(survey, name)
        return any(np.ptp(values[action == taken]) == 0 for taken in range(min(action.max() + 1, 2)))

    def is_a_tally(name: str) -> bool:
        column = np.nan_to_num(survey.outside.column(name))
        if len(np.unique(column)) <= 2:
            return True
        counts = (column % 1 == 0).all() and column.min() == 0
        return bool(counts and explained_share(grouped(column), action) < _RULE_LIKE)

    free = {name for name in survey.operands if not is_set_by_the_action(name)}
    if len(free) < 2:
        return set(survey.operands)
    tallies = set(filter(is_a_tally, free))
    return set(survey.operands) - free | (set() if tallies == free else tallies)


def _the_unit(survey: Survey, residuals: ActionResiduals) -> str | None:
    if survey.unit is None:
        return None
    units, name = numbered(survey.unit), survey.flags["episode"] or ""
    signs = {
        "its earlier actions": residuals.alike_within(units, survey.order),
        "its earlier rewards": residuals.follow_earlier_rewards(units),
    }
    if not any(signs.values()):
        return None
    text = (
        f"the unit {quoted(name)} predicts the action beyond the state, through "
        f"{' and '.join(sign for sign, seen in signs.items() if seen)}, so the lift is unsafe. The old rule knew "
        f"something about each unit, such as its past spending: add that to {_state_flag(survey)}"
    )
    if residuals.fixed_within(units):
        text += f". If whole units were drawn at random, add --cluster {as_argument(name)}"
    return text


def _the_time(survey: Survey, residuals: ActionResiduals) -> str | None:
    """A drift in the rule does no harm, unless the rewards drift too. Where the time all but sets the action, that
    cannot be told, as the action would get the credit.
    """
    if not (name := survey.flags["step"] or survey.flags["time"]):
        return None
    for what, groups in _periods(survey):
        alike = 1 < groups.max() + 1 <= len(groups) / 3 and residuals.alike_within(groups)
        if alike and (residuals.fixed_within(groups, 0.6) or residuals.rewards_differ_between(groups)):
            return (
                f"{what} {quoted(name)} predicts the action beyond the state, so the lift is unsafe. The old rule went "
                f"by the calendar: add what it read, such as the season, to {_state_flag(survey)}. If each period's "
                "action was drawn at random, name the period's field with --cluster"
            )
    return None


def _periods(survey: Survey) -> Iterator[tuple[str, np.ndarray]]:
    """The ways in which a calendar may group the rows."""
    moments = survey.order
    yield "the time", numbered(moments)
    yield "the time", numbered(np.searchsorted(np.quantile(moments, np.arange(1, _SPANS) / _SPANS), moments))
    if not survey.flags["step"]:
        yield "the weekday of", numbered(moments // _DAY % 7)
        yield "the hour of", numbered(moments // _HOUR % 24)
        yield "the day of", numbered(moments // _DAY)
