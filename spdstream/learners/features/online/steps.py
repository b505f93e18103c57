"""The stochastic step that moves the value and the advantages together. The notation is that of estimate/model.py."""

from dataclasses import replace

import numpy as np

from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.fitted import FittedModel


def stepped(fit: FittedModel, rows: Design, growth: float) -> tuple[FittedModel, np.ndarray]:
    """The fit after one step on a few rows, and their errors δ in spreads.

    w += (g · flow + ridge)⁻¹ Pᵀδ and θ += (g · gram + ridge)⁻¹ Zᵀδ, with P the rows' φ and Z their
    action residuals times ψ.
    """
    model = fit.model
    assert model is not None
    predicted, values, effects, variate = model.predict_with_bases(rows.point, rows.propensity, fit.config)
    spread = predicted.spread
    plain_error = fit.td_errors(rows, predicted) / spread
    noise = 0.0 if variate is None else variate.noise(rows)
    if model.innovations is not None:
        noise = noise + model.innovations.noise(rows).sum(axis=1)
    # The control variates learn nothing from steps, so they yield as those outgrow their sample.
    error = plain_error - min(2 / growth, 1) * noise / spread
    weighted = (error * rows.weight).astype(np.float32)

    flow = model.flow.at(growth)
    w_move = flow.times(model.phi.whitened(weighted[None] @ values), growth)
    root = np.sqrt(spread)
    w_pace = _pace(error * root, values @ model.phi.folded(w_move) / root, rows.weight)

    gram = model.gram.at(growth)
    action_residual = rows.action_residual(model.codes) / spread[:, None]
    theta_moments = model.psi.whitened((action_residual * weighted[:, None]).T @ effects)
    theta_move = gram.times(theta_moments, growth).reshape(model.theta.shape)
    theta_change = np.einsum("nk,nk->n", action_residual, effects @ model.psi.folded(theta_move.T))
    theta_pace = _pace(error, theta_change, rows.weight)

    w, theta = model.w + w_pace * w_move, model.theta + theta_pace * theta_move
    return replace(fit, model=replace(model, w=w, theta=theta, flow=flow, gram=gram, growth=growth)), plain_error


def _pace(error: np.ndarray, change: np.ndarray, weight: np.ndarray) -> float:
    """The share of a step, up to all of it, that goes at most half way to its own rows' least squares.

    Rows that crowd into a corner of the sample would otherwise overshoot.
    """
    return float(np.clip(0.5 * (weight * error) @ change / ((weight * change) @ change + 1e-30), 0, 1))
