"""Single seeded runs on known models: the lift, the gate, budgets and drift."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from spdstream import SPD, Budget, Limits, evaluate
from spdstream.data.batch import to_batch
from spdstream.forecast.drift import DriftWatch
from spdstream.forecast.trials import Trials
from spdstream.mdp import MDP, policy_values, systems
from spdstream.mdp.exact import policy_matrix
from spdstream.mdp.logs import trajectories
from testbed import baselines
from testbed.systems import problems


def lift_run(problem, per_pair, seed):
    """The estimate on fresh data half as long as the training log, and the true lift from the same states."""
    rng, model = np.random.default_rng(seed), problem.model
    rule, size = problem.logging_rule(rng), problem.size(per_pair)
    policy = baselines.spd(problem, problem.log(rule, size, rng))
    fresh = problem.log(rule, size // 2, rng)
    gain = np.subtract(*(policy_values(model, p, problem.gamma, problem.horizon) for p in (policy, rule)))
    return evaluate(policy, fresh), float((gain[0] if problem.horizon else gain)[fresh["state"]].mean())


def gate_run(model, seed, cycles=60, size=1000):
    """After how many transitions the gate opened, if it did, and how often it looked."""
    rng, learner, trials = np.random.default_rng(seed), SPD(gamma=0.9), Trials()
    rule = rng.dirichlet(np.full(model.n_actions, 2), model.n_states)
    log = to_batch(trajectories(model, rule, cycles * size, rng), Limits())
    for start in range(0, len(log), size):
        learner.learn_many(log[start : start + size])
        trials.observe(log[start : start + size])
        if trials.due:
            trials.look()
        if trials.proven:
            return learner.transitions, trials.looks
        if trials.candidate is None:
            trials.offer(learner.policy())
    return None, trials.looks


def indifferent(n_states, n_actions, seed):
    """A Garnet model in which every action is the same."""
    one = systems.garnet(n_states, 1, seed=seed)
    transitions = one.transitions[np.repeat(np.arange(n_states), n_actions)]
    return MDP(transitions, np.repeat(one.rewards, n_actions, axis=1), bernoulli=True)


def constrained_optimum(model, gamma, start, costs, limits):
    """The constrained LP, solved by HiGHS. `costs` is by budget and action."""
    leaving = sparse.kron(sparse.eye_array(model.n_states), np.ones((model.n_actions, 1)))
    excess = np.tile(costs - limits[:, None], model.n_states)
    flow = (leaving - gamma * model.transitions).T
    result = linprog(-model.rewards.ravel(), excess, np.zeros(len(limits)), flow, start)
    assert result.status == 0, result.message
    return -result.fun


def true_spending(model, gamma, start, policy, costs):
    shares = model.table(policy)[0]
    visits = np.linalg.solve(np.eye(model.n_states) - gamma * policy_matrix(model, shares).toarray().T, start)
    return costs @ (visits @ shares) / visits.sum()


def budget_run(model, gamma, costs, limits, seed):
    """The worst overspending and the value lost, both as shares, from 300 transitions of each pair."""
    rng, start = np.random.default_rng(seed), np.full(model.n_states, 1 / model.n_states)
    states, actions = np.divmod(np.repeat(np.arange(model.rewards.size), 300), model.n_actions)
    following, rewards = model.sample(states, actions, rng)
    budgets = [
        Budget(str(k), dict(enumerate(row)), limit) for k, (row, limit) in enumerate(zip(costs, limits, strict=True))
    ]
    learner = SPD(gamma, budgets=budgets)
    learner.learn_many({"state": states, "action": actions, "next_state": following, "reward": rewards})
    policy, best = learner.policy(), constrained_optimum(model, gamma, start, costs, limits)
    over = true_spending(model, gamma, start, policy, costs) / limits - 1
    return over.max(), 1 - start @ policy_values(model, policy, gamma) / best


def stream(learner, watch, log, size=1000):
    """Learn the log in batches. Returns how many transitions in each drift signal came."""
    batch, signals = to_batch(log, Limits()), []
    for start in range(0, len(batch), size):
        if watch.observe(batch[start : start + size]):
            signals.append(start + size)
        learner.learn_many(batch[start : start + size])
    return signals


def change_run(seed, uniform):
    """Regret ten half-lives after the rewards are redrawn, and when the first signal came."""
    rng, learner = np.random.default_rng(seed), SPD(0.9, half_life=20_000)
    watch = DriftWatch(learner.prediction_errors)
    before, after = (
        problems.Problem("", systems.garnet(50, 5, seed=seed, reward_seed=k), 0.9) for k in (None, 1000 + seed)
    )
    rule = np.full((50, 5), 0.2) if uniform else before.logging_rule(rng)
    stream(learner, watch, before.log(rule, 200_000, rng))
    signals = stream(learner, watch, after.log(rule, 200_000, rng))
    return after.regret(learner.policy()), min(signals, default=np.inf)
