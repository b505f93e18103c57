"""Checks on a log for what would make its forecast wrong. `fit`, `evaluate` and the service all use these."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from spdstream.data.frame import Frame
from spdstream.data.labels import Label, label_text
from spdstream.data.limits import quoted
from spdstream.data.transition import listed
from spdstream.forecast.estimate import MOST_UNSEEN, Estimate
from spdstream.learners.features.behaviour import TAUGHT_SHARE, Behaviour
from spdstream.learners.features.dependence import grouped, predicts
from spdstream.learners.features.log import Log
from spdstream.policy.encoding import StateEncoder, bin_names

_LEAST_ROWS = 200
_LEAST_ENDINGS = 20
_MOST_NAMED = 10
_MOST_ACTIONS = 50  # the rarest beyond these are taken as one


class Doubt(NamedTuple):
    """A warning about a log. If it is `unsafe`, the forecast may be far off, and proves nothing."""

    text: str
    unsafe: bool = False


@dataclass(frozen=True)
class Survey:
    """Some of a log's rows, in random order, with the fields `outside` the state that nothing else reads.

    `state` holds raw fields, where the log has them. For a table, `label` numbers each row's state.
    Where rows form episodes, `last` marks each episode's last row so far, unless a flag ended it there, and `early`
    those of them that the log's own end does not explain.
    """

    actions: tuple[Label, ...]
    action: np.ndarray
    state: Frame
    label: np.ndarray | None
    outside: Frame
    last: np.ndarray
    early: np.ndarray
    recipe: StateEncoder | None = None


def doubts_about(survey: Survey) -> list[Doubt]:
    binned = survey.recipe is not None and bool(survey.recipe.bins)
    if len(survey.action) < _LEAST_ROWS or not (survey.outside.names or binned or survey.early.any()):
        return []
    rank = np.argsort(np.argsort(-np.bincount(survey.action), kind="stable"))
    action = rank[survey.action].clip(max=_MOST_ACTIONS - 1)
    expected, endings = _expected_actions(survey, action), _ending_fields(survey)
    return [
        *_bins_that_hide_the_rule(survey, action, expected),
        *_unmarked_endings(survey, action, expected, endings),
        *_fields_outside_the_state(survey, action, expected, endings),
    ]


def with_doubts(lift: Estimate, doubts: list[Doubt]) -> Estimate:
    return replace(lift, unsafe=next((doubt.text for doubt in doubts if doubt.unsafe), None))


def verdict_on(lift: Estimate | None, warnings: list[str]) -> str:
    """What to do with a policy, and why."""
    test = "Test it first with `decide`, which keeps a control group"
    if lift is None:
        return f"{test}: nothing here shows that it is better. --holdout 0.2 gives a forecast."
    if lift.lift_low is None or lift.lift_high is None:
        return f"{test}: there is {lift.problem}."
    if lift.unsafe:
        return f"{test}: the forecast is unsafe until the warnings are answered."
    if lift.lift_high < 0:
        return "Do not use this policy: it is forecast to do worse than the log."
    if warnings or (lift.unseen_share or 0) > MOST_UNSEEN:
        return f"{test}: the warnings cast doubt on the forecast."
    if lift.lift_low <= 0:
        return f"{test}: the forecast cannot tell it from the log."
    return "Use this policy: it is forecast to do better than the log, if the log holds all that the old rule read."


def _expected_actions(survey: Survey, action: np.ndarray) -> np.ndarray:
    """By row, each action's probability given the state alone."""
    if survey.label is None:
        return _predicted(survey.state, action)
    counts = np.zeros((survey.label.max() + 1, action.max() + 1))
    np.add.at(counts, (survey.label, action), 1)
    return (counts / counts.sum(axis=1, keepdims=True).clip(1))[survey.label]


def _predicted(fields: Frame, action: np.ndarray) -> np.ndarray:
    size, actions = len(action), tuple(range(action.max() + 1))
    log = Log(actions, fields, action, fields, np.zeros(size), np.ones(size, bool), np.ones(size))
    return Behaviour.of(log)(fields).astype(float)


def _adds_to_the_state(survey: Survey, column: np.ndarray, action: np.ndarray, expected: np.ndarray) -> bool:
    """Whether a column tells something about the action that the state does not.

    Trees fit a rule only roughly, so a column that is worked out from the state can seem to. One that really does makes
    them better on the rows that they were not taught.
    """
    if not predicts(grouped(column), action, expected):
        return False
    if survey.label is not None:
        return True
    state = survey.state
    better = _predicted(Frame((*state.names, ""), np.column_stack([state.cells, column]), state.texts), action)
    unseen = np.arange(int(TAUGHT_SHARE * len(action)), len(action))
    gain = np.log(better[unseen, action[unseen]] / expected[unseen, action[unseen]])
    return bool(gain.mean() > 0.002 + 3 * gain.std() / np.sqrt(len(gain)))


def _bins_that_hide_the_rule(survey: Survey, action: np.ndarray, expected: np.ndarray) -> list[Doubt]:
    """A table compares actions within a bin. If the old rule told the bin's rows apart, they are not alike.

    The forecast reads the raw fields, so it stays safe.
    """
    doubts = []
    for field, edges in survey.recipe.bins.items() if survey.recipe else ():
        numbers = survey.state.numbers(field)
        for place, name in enumerate(bin_names(edges)):
            rows = (np.searchsorted(edges, numbers, "right") == place) & ~np.isnan(numbers)
            if rows.any() and predicts(grouped(numbers[rows]), action[rows], expected[rows]):
                text = (
                    f"the bin {name} of {quoted(field)} hides the old rule, whose action changes inside it, so the "
                    "policy may be wrong there; use --features, or add an edge"
                )
                doubts.append(Doubt(text))
    return doubts


def _fields_outside_the_state(
    survey: Survey, action: np.ndarray, expected: np.ndarray, endings: list[str]
) -> list[Doubt]:
    """If the old rule read such a field, the action gets the credit for whatever that field does."""
    candidates = (name for name in survey.outside.names if name not in endings)
    telling = (name for name in candidates if _adds_to_the_state(survey, survey.outside.column(name), action, expected))
    names = list(islice(telling, _MOST_NAMED))
    if not names:
        return []
    fields, flag = listed(names), "--state" if survey.label is not None else "--features"
    text = (
        f"the {'fields' if len(names) > 1 else 'field'} {fields} outside the state "
        f"{'predict' if len(names) > 1 else 'predicts'} the action, so the lift is unsafe. Each may be a cause, which "
        f"the old rule read, or only an outcome of the action. Add a cause to {flag}, and list an outcome in --effects"
    )
    return [Doubt(text, unsafe=True)]


def _ending_fields(survey: Survey) -> list[str]:
    """Those with a value that hardly any but last rows hold, and that marks most of the early ones."""
    found, last, early = [], survey.last, survey.early
    for name in survey.outside.names if early.sum() >= _LEAST_ENDINGS and last.mean() < 0.8 else ():
        values, codes = np.unique(np.nan_to_num(survey.outside.column(name), nan=np.pi), return_inverse=True)
        rows = np.bincount(codes)
        marks = ((np.bincount(codes, last) >= 0.98 * rows) & (rows >= 10))[codes]
        if len(values) <= 10 and marks[early].mean() > 0.5:
            found.append(name)
    return found


def _unmarked_endings(survey: Survey, action: np.ndarray, expected: np.ndarray, endings: list[str]) -> list[Doubt]:
    """A last row is left out unless it is marked as an ending, so an action that ends episodes looks harmless."""
    differs = survey.early.any() and _adds_to_the_state(survey, survey.early.astype(float), action, expected)
    if not (differs or endings):
        return []
    text = "episodes stop early with no ending marked"
    if differs:
        surplus = (np.eye(expected.shape[1])[action] - expected)[survey.early].sum(axis=0)
        worst = survey.actions[survey.action[action == surplus.argmax()][0]]
        text += f", at rates that differ by action and most after {quoted(label_text(worst))}"
    cure = "if they do end there, add --done FIELD or --ends-at-last-row"
    if endings:
        cure = f"the field {quoted(endings[0])} looks like an ending; if it is one, name it with --done"
    return [Doubt(f"{text}, so the lift is unsafe: {cure}. If they are only cut off, set --done ''", unsafe=True)]
