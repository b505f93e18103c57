"""A table's planned outlay, from its counted model."""

import numpy as np
from scipy import sparse

from spdstream.learners.outlay import Flows, planned_outlay
from spdstream.learners.tabular.model import EmpiricalModel


def table_outlay(model: EmpiricalModel, policy: np.ndarray, gamma: float, horizon: int | None) -> dict[str, float]:
    """`policy` has the shape (periods, pairs)."""
    shape = (len(model.count), model.size + 2)
    onward = sparse.csr_array((model.probability, model.target, model.successor_starts), shape)[:, : model.size]
    going = model.probability * model.spread(model.count) * (model.target <= model.size)
    discount = model.gamma(gamma) * (going @ model.relative_discount) / (going.sum() or 1)
    flows = Flows(model.pair_state, model.reward, model.start, onward)
    steps = horizon or 1 / max(1 - discount, 1e-9)
    return planned_outlay(flows, list(policy), model.logged, steps)
