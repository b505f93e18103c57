"""What a policy would have done in a log's rows."""

import numpy as np

from spdstream.data.cells import matched_names
from spdstream.data.frame import Frame
from spdstream.data.limits import Reason, Refused
from spdstream.data.transition import listed
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action, rule_shares
from spdstream.policy import Policy
from spdstream.policy.encoding import StateEncoder


def policy_shares(policy: Policy, log: Dataset) -> np.ndarray:
    """The policy's probability of each of the log's actions, by row."""
    if policy.rules is None:
        recipe = policy.recipe or StateEncoder(())
        if not recipe.fields or not set(recipe.fields) <= set(log.state.names):
            raise Refused(f"the policy reads {listed(recipe.fields)}, and these rows have {listed(log.state.names)}")
        first, states = _table_states(recipe, log.state)
        choices = [policy.entry(record) or policy.snapshot.fallback for record in log.state[first].records()]
        return by_action(choices, log.actions)[states]
    keys = matched_names(policy.rules.fields, list(log.state.names))
    if lacking := [field for field in policy.rules.tested if field not in keys]:
        raise Refused(f"the policy reads {listed(lacking)}, which these rows lack", Reason.MISSING_FIELD)
    frame = Frame(tuple(keys), log.state.under(tuple(keys.values())).cells, log.state.texts)
    return rule_shares(policy, frame, log.actions)


def _table_states(recipe: StateEncoder, states: Frame) -> tuple[np.ndarray, np.ndarray]:
    """One row in each of the table's states, and each row's number among those."""
    columns = [
        np.searchsorted(edges, numbers, "right") + np.isnan(numbers)
        if (edges := recipe.bins.get(field)) and (numbers := states.numbers(field)) is not None
        else np.nan_to_num(states.column(field), nan=np.pi)
        for field in recipe.fields
    ]
    return np.unique(np.column_stack(columns), axis=0, return_index=True, return_inverse=True)[1:]
