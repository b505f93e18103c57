"""Known models: exact solutions, the paper's theory as functions, sampling, and simulated systems."""

from spdstream.mdp.bounds import samples_for_gap, samples_for_policy, samples_for_recovery
from spdstream.mdp.exact import Solution, optimal_values, policy_values, solve_lp
from spdstream.mdp.gym import from_gymnasium
from spdstream.mdp.model import MDP
from spdstream.mdp.theory import action_discrimination, duality_gap, is_epsilon_optimal, suboptimality

__all__ = [
    "MDP",
    "Solution",
    "action_discrimination",
    "duality_gap",
    "from_gymnasium",
    "is_epsilon_optimal",
    "optimal_values",
    "policy_values",
    "samples_for_gap",
    "samples_for_policy",
    "samples_for_recovery",
    "solve_lp",
    "suboptimality",
]
