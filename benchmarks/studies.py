"""Seeded studies on known models: the lift's interval, the gate, budgets and drift."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks import peers, problems
from benchmarks.report import run_parts, table
from benchmarks.studies_experiment import experiment, harm
from benchmarks.studies_forecast import forecast
from benchmarks.studies_traps import traps
from spdstream import SPD, Budget, Limits, evaluate
from spdstream.data.batch import to_batch
from spdstream.forecast.drift import DriftWatch
from spdstream.forecast.trials import Trials
from spdstream.mdp import MDP, policy_values, systems
from spdstream.mdp.exact import policy_matrix
from spdstream.mdp.logs import trajectories, uniform_samples


def lift_run(problem, per_pair, seed):
    """The estimate on fresh data half as long as the training log, and the true lift from the same states."""
    rng, model = np.random.default_rng(seed), problem.model
    rule, size = problem.logging_rule(rng), problem.size(per_pair)
    policy = peers.spd(problem, problem.log(rule, size, rng))
    fresh = problem.log(rule, size // 2, rng)
    gain = np.subtract(*(policy_values(model, p, problem.gamma, problem.horizon) for p in (policy, rule)))
    return evaluate(policy, fresh), float((gain[0] if problem.horizon else gain)[fresh["state"]].mean())


def lift():
    rows, everything = [], []
    for problem in [*problems.discounted(), *problems.finite_horizon()[1::2]]:
        for per_pair in (30, 300):
            runs = [lift_run(problem, per_pair, seed) for seed in range(40 if problem.pairs > 2000 else 200)]
            made, runs = len(runs), [run for run in runs if not run[0].problem]
            low, high, unseen, true = np.array([(e.lift_low, e.lift_high, e.unseen_share, t) for e, t in runs]).T
            everything += zip(low <= true, (low <= true) & (true <= high), unseen, strict=True)
            name = problem.name + (f", H {problem.horizon}" if problem.horizon else "")
            shares = (np.mean(low <= true), np.mean((low <= true) & (true <= high)))
            figures = (f"{true.mean():.3g}", f"{np.median(high - low) / 2:.2g}", f"{unseen.mean():.1%}")
            rows.append(
                [
                    name,
                    f"{problem.size(per_pair) // 2:,}",
                    f"{len(runs)} of {made}",
                    *figures,
                    *(f"{s:.1%}" for s in shares),
                ]
            )
    table(
        ["Problem", "Fresh", "Runs with a number", "True lift", "Half-width", "Unseen", "Lower end below", "Covered"],
        rows,
    )
    below, covered, unseen = np.array(everything).T
    print(f"All {len(below)} runs: lower end below in {below.mean():.1%}.", end=" ")
    print(f"The {(unseen < 0.03).sum()} with under 3% unseen: covered in {covered[unseen < 0.03].mean():.1%}.")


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


def gate():
    rows = []
    cases = {
        "No action is better, 10x3": lambda seed: indifferent(10, 3, seed),
        "No action is better, 50x5": lambda seed: indifferent(50, 5, seed),
        "Garnet 50x5": lambda seed: systems.garnet(50, 5, seed=seed),
    }
    for name, make in cases.items():
        runs = [gate_run(make(seed), seed, cycles=200) for seed in range(400)]
        opened = [when for when, _ in runs if when]
        after = f"{np.median(opened):,.0f}" if opened else ""
        rows.append(
            [name, len(runs), f"{np.mean([looks for _, looks in runs]):.0f}", f"{len(opened) / len(runs):.1%}", after]
        )
    table(["Model", "Runs", "Looks a run", "Opened", "After transitions (median)"], rows)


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


def budgets():
    orders = np.arange(16.0)
    cases = [
        ("Garnet 50x5", systems.garnet(50, 5), 0.9, np.eye(5)[:3], np.array([0.1, 0.1, 0.1])),
        ("Garnet 200x10", systems.garnet(200, 10), 0.95, np.eye(10)[:3], np.array([0.05, 0.05, 0.05])),
        (
            "Inventory 41x16",
            systems.inventory(),
            0.97,
            np.array([orders > 0, orders, orders > 13]),
            np.array([0.3, 4.0, 0.15]),
        ),
    ]
    rows = []
    for name, model, gamma, costs, limits in cases:
        for size in (1, 3):
            over, lost = np.array([budget_run(model, gamma, costs[:size], limits[:size], seed) for seed in range(20)]).T
            rows.append([name, size, *(f"{share.mean():.2%} / {share.max():.2%}" for share in (over, lost))])
    table(["Problem", "Budgets", "Over the limit, mean / worst of 20", "Value lost, mean / worst of 20"], rows)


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


def drift():
    rows = []
    for name, uniform in (("Uniformly random", True), ("The rule for the old rewards", False)):
        regret, signal = np.array([change_run(seed, uniform) for seed in range(20)]).T
        counts = (f"{hits.sum()} of 20" for hits in (regret < 0.05, signal < np.inf))
        rows.append([name, f"{regret.mean():.3f} / {regret.max():.3f}", *counts, f"{signal.max():,.0f}"])
    table(["Logged actions", "Regret, mean / worst", "Under 0.05", "Signal", "Latest signal, transitions"], rows)
    rows, cases = [], {problem.name: problem for problem in problems.discounted()}
    for name, uniform, half_life in [
        ("Garnet 50x5", True, 20_000),
        ("Garnet 50x5", False, 20_000),
        ("Garnet 50x5", False, None),
        ("Inventory 41x16", False, 20_000),
        ("FrozenLake 8x8", False, None),
        ("CliffWalking", False, None),
    ]:
        problem, alarms = cases[name], 0
        for seed in range(20):
            rng, learner = np.random.default_rng(seed), SPD(problem.gamma, half_life=half_life)
            log = (
                uniform_samples(problem.model, 10**6, rng)
                if uniform
                else problem.log(problem.logging_rule(rng), 10**6, rng)
            )
            alarms += bool(stream(learner, DriftWatch(learner.prediction_errors), log))
        rows.append([name, "uniform" if uniform else "trajectories", half_life or "none", f"{alarms} of 20"])
    table(["Stationary stream of a million", "Sampling", "Half-life", "Runs with a signal"], rows)


if __name__ == "__main__":
    # These need Vowpal Wabbit, which the tests lack.
    from benchmarks.studies_deciding import closed_loop, exploring, exploring_development

    loops = [closed_loop, exploring, exploring_development]
    run_parts(__doc__, [lift, gate, budgets, drift, forecast, traps, *loops, experiment, harm])
