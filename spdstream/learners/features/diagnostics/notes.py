"""What a user should know about the fields and the log behind a policy."""

import re

import numpy as np

from spdstream.data.cells import as_number
from spdstream.data.frame import TEXT
from spdstream.data.limits import quoted
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.nuisance.dependence import explained_share, grouped, imbalance_p_value

NO_EVIDENCE = (
    "the log holds almost no evidence, because its actions follow from the fields. The policy copies the old rule; "
    "to learn more, let some decisions vary, as `decide` does"
)
_RULE_LIKE = 0.05  # of the action's entropy
_FALSE_ALARMS = 0.01  # of randomized logs
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_ID_NAME = re.compile(r"(^|[\W_])(id|uuid|guid)$|[a-z]I[dD]$|^(ID|Id)$")
_YEARS = (9.5e8, 4.1e9)  # 2000 to 2100, in epoch seconds


def notes(fit: FittedModel, log: Dataset) -> tuple[str, ...]:
    is_long_enough = len(log) >= fit.config.least_rows
    found = [] if fit.model else [NO_EVIDENCE if is_long_enough else "the log is too short to learn from"]
    if is_long_enough:
        found += filter(None, (_about_field(log[:20_000], name) for name in log.state.names))
        found += _affected_fields(log[:50_000])
    return tuple(found)


def _affected_fields(log: Dataset) -> list[str]:
    """In a log that looks randomized, a field that differs by action was most likely measured after it."""
    if log.propensities is not None:
        return []
    shares = np.bincount(log.action, minlength=len(log.actions)) / len(log)
    expected = np.broadcast_to(shares, (len(log), len(shares)))
    units = None if log.unit is None or not log.unit.all() else log.unit
    groups = {name: grouped(log.state.column(name)) for name in log.state.names}
    differing = [
        name
        for name in groups
        if imbalance_p_value(groups[name], log.action, expected, units) < _FALSE_ALARMS / len(groups)
    ]
    if any(_looks_like_a_rule(groups[name], log.action, shares) for name in differing):
        return []
    return [
        f"the action seems to affect the field {quoted(name)}; if it is known only afterwards, leave it out"
        for name in differing
    ]


def _looks_like_a_rule(groups: np.ndarray, action: np.ndarray, shares: np.ndarray) -> bool:
    """A rule explains much of the action. But one that reads a lopsided flag would hardly give arms of one size."""
    sizes = np.bincount(groups)[np.unique(groups)] / len(groups)
    even_arms = np.abs(shares - 1 / len(shares)).max() < 1.25 / np.sqrt(len(action))
    return explained_share(groups, action) > _RULE_LIKE and not (even_arms and len(sizes) == 2 and sizes.min() < 0.4)


def _about_field(log: Dataset, name: str) -> str | None:
    column = log.state.column(name)
    if not log.done.all() and np.isnan(log.next_state.column(name)).all() and not np.isnan(column).all():
        return f"the field {quoted(name)} is in the state but never in the next state"
    present = column[~np.isnan(column)]
    distinct = np.unique(present)
    if len(distinct) < 30:
        return None
    numbers = distinct[distinct < TEXT]
    texts = [log.state.texts[code] for code in distinct[distinct >= TEXT][:200].tolist()]
    in_years = len(numbers) and any(
        _YEARS[0] * unit < numbers[0] < numbers[-1] < min(_YEARS[1] * unit, 1.5 * numbers[0])
        for unit in (1, 1e3, 1e6, 1e9)
    )
    if in_years or 2 * sum(bool(_DATE.match(text)) for text in texts) > max(len(texts), len(numbers)):
        return f"the field {quoted(name)} looks like a timestamp, which never recurs; use an age or a weekday"
    if (
        len(texts) > len(numbers)
        and all(np.isfinite(as_number(text.strip("$€£¥% ").replace(",", ""))) for text in texts)
        and any("." in text for text in texts)
    ):
        return (
            f"the field {quoted(name)} holds numbers written as texts, so it is taken as a category; log it as a number"
        )
    if texts and len(numbers) > 10 * len(texts):
        return f"the field {quoted(name)} holds numbers, but also some texts, which are taken as categories"
    unique = len(distinct) > 0.95 * len(present) and (len(texts) > len(numbers) or _is_a_counter(numbers))
    if unique or _ID_NAME.search(name):
        return f"the field {quoted(name)} looks like an id, which says nothing about a new unit; leave it out"
    return None


def _is_a_counter(numbers: np.ndarray) -> bool:
    """Whole numbers that never repeat, and are spread evenly, unlike amounts."""
    return bool(
        (numbers % 1 == 0).all() and abs(np.median(numbers) - (numbers[0] + numbers[-1]) / 2) < 0.05 * np.ptp(numbers)
    )
