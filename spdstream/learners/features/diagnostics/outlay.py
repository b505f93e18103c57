"""A tree's planned outlay, with each rule taken as one state."""

import numpy as np
from scipy import sparse

from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.outlay import Flows, planned_outlay
from spdstream.policy.snapshot import Entry, Split

_MOST_ROWS = 50_000
_LEAST_PROPENSITY = 0.01


def tree_outlay(
    splits: tuple[Split, ...], entries: tuple[Entry, ...], fit: FittedModel, log: Dataset
) -> dict[str, float]:
    """The log's rows must be in random order."""
    log = log[:_MOST_ROWS].under(fit.actions)
    if fit.model is None or not entries or not len(log):
        return {}
    rows, shape = fit.rows(log), (len(entries), len(fit.actions))
    rule, next_rule = rule_places(splits, log.state), rule_places(splits, log.next_state)
    pair, pairs = rule * shape[1] + log.action, shape[0] * shape[1]
    # Inverse propensities, as within a rule the log took each action in other states.
    weight = log.weight / rows.taken(rows.recorded_propensity).clip(_LEAST_PROPENSITY)
    share = weight / np.bincount(pair, weight, pairs)[pair].clip(1e-300)
    logged = np.bincount(pair, log.weight, pairs).reshape(shape)
    flows = Flows(
        state=np.arange(pairs) // shape[1],
        reward=np.bincount(pair, share * log.reward, pairs),
        start=logged.sum(axis=1) / logged.sum(),
        onward=sparse.csr_array((share * ~log.done, (pair, next_rule)), (pairs, shape[0])),
    )
    planned = by_action(entries, fit.actions) * (logged > 0)
    planned = np.where(planned.any(axis=1, keepdims=True), planned, logged)
    return planned_outlay(flows, [_probabilities(planned)], _probabilities(logged), rows.steps, blurred=True)


def _probabilities(weights: np.ndarray) -> np.ndarray:
    return (weights / weights.sum(axis=1, keepdims=True).clip(1e-300)).ravel()
