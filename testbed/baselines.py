"""What spdstream is compared with. Each peer chooses among logged actions only, and has the same fallback."""

from collections import defaultdict

import numba
import numpy as np

from spdstream import SPD
from spdstream.classic import DiscountedSPD, FiniteHorizonSPD

STEP_SIZES = ("0.1", "0.02", "N^-0.5", "N^-0.6", "N^-0.7", "N^-0.85", "1/(1+(1-γ)(N-1))")


@numba.njit(cache=True)
def _q_learning(q, seen, log, gamma, finite, schedule):
    states, actions, next_states, rewards, done = log
    forgetting = 1 / (len(q) + 1) if finite else 1 - gamma
    for row in range(len(states)):
        state, action, following = states[row], actions[row], next_states[row]
        seen[state, action] += 1
        n = seen[state, action]
        if schedule < 2:
            step = (0.1, 0.02)[schedule]
        else:
            step = n ** -(0.5, 0.6, 0.7, 0.85)[schedule - 2] if schedule < 6 else 1 / (1 + forgetting * (n - 1))
        # As in SPD, one transition updates every period.
        for period in range(len(q) - 1, -1, -1):
            best = -np.inf
            if not done[row] and not (finite and period == len(q) - 1):
                for other in range(q.shape[2]):
                    if seen[following, other]:
                        best = max(best, q[period + finite, following, other])
            target = rewards[row] + (gamma * best if best > -np.inf else 0.0)
            q[period, state, action] += step * (target - q[period, state, action])


def q_learning(problem, log, schedule):
    model = problem.model
    q, seen = np.zeros((problem.horizon or 1, *model.rewards.shape)), np.zeros(model.rewards.shape)
    _q_learning(q, seen, tuple(log.values()), problem.gamma or 1.0, int(bool(problem.horizon)), schedule)
    q = np.where(seen > 0, q, -np.inf)
    table = (q == q.max(axis=2, keepdims=True)) * seen  # ties go by the log's frequencies
    table[:, seen.sum(axis=1) == 0] = seen.sum(axis=0)
    return table / table.sum(axis=2, keepdims=True)


def spd(problem, log, **settings):
    learner = SPD(problem.gamma, problem.horizon, **settings)
    learner.learn_many(log)
    return learner.policy()


def count_and_solve(problem, log):
    """The exact optimum of the counted model. The tests check that `caution=0` is that, against HiGHS."""
    return spd(problem, log, caution=0, max_successors=problem.model.n_states + 1)


def classic(problem, log, reweight):
    """The paper has no episodes and no costs: rewards are rescaled, and each ending adds a self-loop of its state."""
    model, (low, high) = problem.model, problem.model.reward_range
    rows = np.repeat(np.arange(len(log["done"])), 1 + log["done"])
    added = np.append(False, rows[1:] == rows[:-1])
    actions = np.where(added, np.cumsum(added) % model.n_actions, log["action"][rows])
    states = np.where(added, log["next_state"][rows], log["state"][rows])
    rewards = (np.where(added, 0, log["reward"][rows]) - low) / (high - low)
    kind = FiniteHorizonSPD if problem.horizon else DiscountedSPD
    learner = kind(model.n_states, model.n_actions, problem.horizon or problem.gamma, reweight=reweight)
    learner.learn_many({"state": states, "action": actions, "next_state": log["next_state"][rows], "reward": rewards})
    return learner.policy()


def numpy_q_loop(rows, n_states, n_actions, gamma=0.95, step=0.1):
    """Q-learning as people first write it."""
    q = np.zeros((n_states, n_actions))
    for state, action, next_state, reward in rows:
        q[state, action] += step * (reward + gamma * q[next_state].max() - q[state, action])
    return q


def plain_q_loop(rows, n_actions, gamma=0.95, step=0.1):
    """Q-learning on a dict of lists, which is quicker than NumPy one row at a time."""
    q = defaultdict(lambda: [0.0] * n_actions)
    for state, action, next_state, reward in rows:
        own = q[state]
        own[action] += step * (reward + gamma * max(q[next_state]) - own[action])
    return q


@numba.njit(cache=True)
def compiled_q_loop(q, states, actions, next_states, rewards, gamma=0.95, step=0.1):
    for row in range(len(states)):
        best = q[next_states[row], 0]
        for action in range(1, q.shape[1]):
            best = max(best, q[next_states[row], action])
        q[states[row], actions[row]] += step * (rewards[row] + gamma * best - q[states[row], actions[row]])
