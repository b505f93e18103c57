"""Checks on a log for what would make its forecast wrong. `fit`, `evaluate` and the service all use these."""

from dataclasses import replace

import numpy as np

from spdstream.data.labels import label_text
from spdstream.data.limits import quoted
from spdstream.forecast.confounding import confounders
from spdstream.forecast.estimate import Estimate
from spdstream.forecast.probabilities import as_if_random, probability_doubts, unused_probabilities
from spdstream.forecast.residuals import ActionResiduals
from spdstream.forecast.survey import Doubt, Survey
from spdstream.learners.features.nuisance.dependence import grouped, predicts
from spdstream.policy.encoding import bin_names

__all__ = ["Doubt", "Survey", "doubts_about", "with_doubts"]

_LEAST_ROWS = 200
_LEAST_ENDINGS = 20


def doubts_about(survey: Survey) -> list[Doubt]:
    residuals = ActionResiduals(survey)
    if len(survey.action) < _LEAST_ROWS:
        return [] if survey.probability is None else probability_doubts(survey, residuals.propensity)
    endings = _ending_fields(survey)
    unmarked = _unmarked_endings(survey, residuals, endings)
    if survey.probability is not None:
        if wrong := probability_doubts(survey, residuals.propensity):
            return unmarked + wrong
        # The weights allow for all that the old rule read, so only what they leave is a confounder.
        if len((survey := as_if_random(survey)).action) < _LEAST_ROWS:
            return unmarked
        residuals = ActionResiduals(survey)
    elif unused := unused_probabilities(survey, residuals):
        return unmarked + unused
    return [*_bins_that_hide_the_rule(survey, residuals), *unmarked, *confounders(survey, residuals, endings)]


def with_doubts(lift: Estimate, doubts: list[Doubt]) -> Estimate:
    return replace(lift, unsafe=next((doubt.text for doubt in doubts if doubt.unsafe), None))


def _bins_that_hide_the_rule(survey: Survey, residuals: ActionResiduals) -> list[Doubt]:
    """A table compares actions within a bin. If the old rule told the bin's rows apart, they are not alike.

    The forecast reads the raw fields, so it stays safe.
    """
    doubts = []
    for field, edges in survey.recipe.bins.items() if survey.recipe else ():
        numbers = survey.state.numbers(field)
        for place, name in enumerate(bin_names(edges)):
            rows = (np.searchsorted(edges, numbers, "right") == place) & ~np.isnan(numbers)
            if rows.any() and predicts(grouped(numbers[rows]), residuals.action[rows], residuals.propensity[rows]):
                text = (
                    f"the bin {name} of {quoted(field)} hides the old rule, whose action changes inside it, so the "
                    "policy may be wrong there; use --features, or add an edge"
                )
                doubts.append(Doubt(text))
    return doubts


def _ending_fields(survey: Survey) -> list[str]:
    """Those with a value that hardly any but last rows hold, and that marks most of the early ones."""
    found, last, early = [], survey.last, survey.early
    for name in survey.suspects if early.sum() >= _LEAST_ENDINGS and last.mean() < 0.8 else ():
        values, codes = np.unique(np.nan_to_num(survey.outside.column(name), nan=np.pi), return_inverse=True)
        rows = np.bincount(codes)
        marks = ((np.bincount(codes, last) >= 0.98 * rows) & (rows >= 10))[codes]
        if len(values) <= 10 and marks[early].mean() > 0.5:
            found.append(name)
    return found


def _unmarked_endings(survey: Survey, residuals: ActionResiduals, endings: list[str]) -> list[Doubt]:
    """A last row is left out unless it is marked as an ending, so an action that ends episodes looks harmless."""
    differs = survey.early.any() and residuals.predicted_by(survey.early.astype(float))
    if not (differs or endings):
        return []
    text = "episodes stop early with no ending marked"
    if differs:
        surplus = residuals.residual[survey.early].sum(axis=0)
        worst = survey.actions[survey.action[residuals.action == surplus.argmax()][0]]
        text += f", at rates that differ by action and most after {quoted(label_text(worst))}"
    cure = "if they do end there, add --done FIELD or --ends-at-last-row"
    if survey.flags["time"]:
        cure = f"if units leave in silence, add --look-ahead, such as 180d; {cure}"
    if endings:
        cure = f"the field {quoted(endings[0])} looks like an ending; if it is one, name it with --done"
    return [Doubt(f"{text}, so the lift is unsafe: {cure}. If they are only cut off, set --done ''", unsafe=True)]
