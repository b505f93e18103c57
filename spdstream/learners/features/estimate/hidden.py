"""Puts a fitted model to the test for hidden state."""

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.chunks import chunked
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.model import LinearModel
from spdstream.learners.features.nuisance.hidden_state import shows_hidden_state


def misses_the_past(
    model: LinearModel, rows: Design, past: np.ndarray, names: tuple[str, ...], objective: Objective, config: FitConfig
) -> bool:
    """`past` holds the fields of these `names` for each of the rows."""
    predicted = model.predict(rows.point, rows.propensity, config)
    error = model.errors(rows, predicted, objective, config)[1] / predicted.spread
    known = chunked(model.phi, rows.point)
    gram = (known.T @ known).astype(float)
    gram += (1e-3 + 1e-6 * gram.diagonal()) * np.eye(len(gram))

    def beyond_the_fields(columns: np.ndarray) -> np.ndarray:
        return columns - known @ np.linalg.solve(gram, known.T @ columns).astype(np.float32)

    residual, advantage = rows.action_residual(model.codes), rows.taken(predicted.advantage)
    return shows_hidden_state(error, past, names, residual, advantage, beyond_the_fields, config)
