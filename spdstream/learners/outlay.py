"""How far a policy plans to fall behind the log in cash before it earns that back, as by restocking or repairing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

_MOST_STEPS = 200


class Flows(NamedTuple):
    """A Markov decision process by pairs of state and action.

    `state` and `reward` have the shape (pairs,), `start` (states,) and `onward` (pairs, states). What a row of `onward`
    lacks of 1 is the chance of an ending.
    """

    state: np.ndarray
    reward: np.ndarray
    start: np.ndarray
    onward: sparse.csr_array

    def cash(self, policies: Sequence[np.ndarray], steps: int) -> np.ndarray:
        """The expected reward of each step. `policies` give the pairs' probabilities by step, and the last stays."""
        visits, rewards = self.start, np.zeros(steps)
        for step in range(steps):
            taken = visits[self.state] * policies[min(step, len(policies) - 1)]
            rewards[step], visits = taken @ self.reward, taken @ self.onward
        return rewards


def planned_outlay(
    flows: Flows, policies: Sequence[np.ndarray], logged: np.ndarray, steps: float, blurred: bool = False
) -> dict[str, float]:
    """For a snapshot's `learner`: the largest drawdown of a unit's cash against the log's, within so many steps.

    States that are `blurred` can make a chain in which a good policy pays for ever. Beyond the first step, only a
    drawdown that is earned back then counts.
    """
    ahead = min(max(round(steps), 1), _MOST_STEPS)
    lead = np.append(0, (flows.cash(policies, ahead) - flows.cash([logged], ahead)).cumsum())
    behind = np.maximum.accumulate(lead) - lead
    if blurred:
        earned_back = np.maximum.accumulate(lead[::-1])[::-1] - lead
        behind[2:] = np.minimum(behind, earned_back)[2:]
    drawdown = float(behind.max())
    return {"outlay": float(f"{drawdown:.3g}")} if drawdown > 1e-6 * np.abs(flows.reward).max() else {}
