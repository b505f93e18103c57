"""The loop of `decide` and `outcome` on simulated systems. These are parts of `make studies`."""

from dataclasses import replace
from itertools import product
from multiprocessing import get_context

import numpy as np
import vowpalwabbit

from benchmarks.peers import bandit
from benchmarks.report import table
from spdstream import SPD, Limits
from spdstream.data.batch import join_batches
from spdstream.data.columns import Coded
from spdstream.data.raw import to_raw_batch
from spdstream.data.transition import Offer
from spdstream.mdp.fleet import Fleet, with_experiments
from spdstream.mdp.logs import draw_actions
from spdstream.mdp.systems import inventory, river_swim
from spdstream.policy.allowed import Terms, explored, permitted
from testbed.systems import problems, raw_logs, worlds
from testbed.systems.raw_logs import geometric_mean

UNITS, STEPS, REFITS = 2000, 100, (6, 12, 25, 50)
ARMS = np.repeat([0, 1, 2], [1600, 200, 200])  # control, learned, explorer


def arm_shares(policy, entry, arm, labels, default):
    """What `decide` draws from."""
    terms = Terms.of(labels[default], labels)
    if arm == 2:
        shares = explored(entry, labels, policy.lookup.tried(entry) if entry else (), terms)
    else:
        shares = arm and entry and policy.lookup.has_evidence(entry) and permitted(entry, terms)
    return tuple((shares or {labels[default]: 1.0}).get(label, 0.0) for label in labels)


def run_units(world, seed, choose, learn):
    """Returns what explorers lost against the hand rule, over 1/(1 − γ) steps, in gaps."""
    rng, cost = np.random.default_rng(seed), 0.0
    state, rule = rng.choice(world.n, UNITS, p=world.start), world.hand_rule.argmax(1)
    fields, rule_values = world.observe(state, rng), world.values(world.hand_rule)
    rule_q = (world.R + world.gamma * (world.P @ rule_values)).reshape(world.n, -1)
    for step in range(STEPS):
        chances = choose(step, fields, rule[state])
        action = draw_actions(chances, np.arange(UNITS), rng)
        following, reward, done = world.step(state, action, rng)
        after = world.observe(following, rng)
        learn((fields, action, after, reward, done), chances)
        cost += (rule_values[state] - rule_q[state, action])[ARMS == 2].mean() / STEPS
        state = np.where(done, rng.choice(world.n, UNITS, p=world.start), following)
        fields = np.where(done[:, None], world.observe(state, rng), after)
    return cost / (1 - world.gamma) / (world.best - world.logged)


def our_loop(world, seed):
    learner, labels, held, policy = raw_logs.learner_for(world), raw_logs.action_labels(world), [], None

    def choose(step, fields, defaults):
        nonlocal policy
        if step in REFITS:
            learner.learn_many(join_batches(held))
            held.clear()
            policy = learner.policy()
        rules = raw_logs.rules_of(world, policy, fields) if policy else np.zeros(UNITS, int)
        keys, rows = np.unique(np.column_stack([rules * (ARMS > 0), ARMS, defaults]), axis=0, return_inverse=True)
        entries = policy.snapshot.states if policy else [None]
        return np.array([arm_shares(policy, entries[rule], arm, labels, default) for rule, arm, default in keys])[rows]

    def learn(log, chances):
        distinct, rows = np.unique(chances, axis=0, return_inverse=True)
        offers = Coded([Offer(tuple(labels), tuple(row), False) for row in distinct], rows)
        held.append(replace(to_raw_batch(raw_logs.as_columns(world, log), Limits()), offer=offers))

    cost = run_units(world, seed, choose, learn)
    learner.learn_many(join_batches(held))
    policy, rule = learner.policy(), world.hand_rule.argmax(1)
    rules = raw_logs.rules_of(world, policy, world.observe(np.arange(world.n), np.random.default_rng(99)))
    served = [
        [arm_shares(policy, entry, 1, labels, default) for default in range(world.m)]
        for entry in policy.snapshot.states
    ]
    return world.gap_left(np.array(served)[rules, rule]), cost


def peer_loop(world, seed):
    """Both other arms follow its ε-greedy policy. It learns from their rows, as a bandit needs probabilities."""
    peer = vowpalwabbit.Workspace("--cb_explore_adf --epsilon 0.2 -q sa --quiet")
    log = world.log(2000, seed, world.hand_rule)
    text, scale, arms = bandit.formatter(world, log[0]), log[3].std() or 1, [f"|a a{k}" for k in range(world.m)]

    def choose(step, fields, defaults):
        chances = np.eye(world.m)[defaults]
        chances[ARMS > 0] = [peer.predict([f"shared {line}", *arms]) for line in text(fields[ARMS > 0])]
        return chances / chances.sum(1, keepdims=True)

    def learn(rows, chances):
        for unit, line in zip(np.flatnonzero(ARMS), text(rows[0][ARMS > 0]), strict=True):
            taken, cost = int(rows[1][unit]), (log[3].mean() - rows[3][unit]) / scale
            peer.learn(
                [
                    f"shared {line}",
                    *(f"0:{cost:.4f}:{chances[unit, k]:.4f} " * (k == taken) + arm for k, arm in enumerate(arms)),
                ]
            )

    run_units(world, seed, choose, learn)
    lines = text(world.observe(np.arange(world.n), np.random.default_rng(99)))
    return world.gap_left(np.eye(world.m)[[np.argmax(peer.predict([f"shared {line}", *arms])) for line in lines]])


def closed_loop(seeds=(0, 1), systems=None):
    rows, gaps = [], []
    for world in (make() for make in systems or worlds.published()):
        ours, cost = np.mean([our_loop(world, seed) for seed in seeds], axis=0)
        gaps.append((peer_loop(world, seeds[0]), ours))
        rows.append(
            [
                world.name.capitalize(),
                *(f"{gap:.2f}" for gap in (world.gap_left(world.hand_rule), *gaps[-1])),
                f"{cost:+.2f}",
            ]
        )
    means = ["Geometric mean", "", *(f"{geometric_mean(column):.3f}" for column in zip(*gaps, strict=True)), ""]
    table(["System", "Hand rule", "Vowpal Wabbit", "spdstream", "An explorer's loss"], [*rows, means])


def churn_loop():
    closed_loop(range(5), [worlds.retention])


def mostly_best(problem, rng):
    return problem.logging_rule(rng).argmax(1)


def short_sighted(problem, rng):
    """The best next reward, with ties broken at random."""
    rewards = problem.model.rewards
    return ((rewards >= rewards.max(1, keepdims=True) - 1e-12) * rng.random(rewards.shape)).argmax(1)


def table_loop(problem, per_pair, seed, optimistic, hand_rule):
    """The last policy's regret. A tenth of the units explore, or else a tenth of all decisions are uniform."""
    rng, model, rounds = np.random.default_rng(seed), problem.model, 20
    rule, labels = hand_rule(problem, rng), list(range(model.n_actions))
    learner, tenth = SPD(problem.gamma, actions=labels), max(1, round(problem.size(per_pair) / 2000))
    learner.explorers, policy = True, learner.policy()
    arms = [Fleet(model, share * tenth, rng) for share in (8, 1, 1)]

    def served(arm):
        return np.array(
            [arm_shares(policy, policy.entry(state), arm, labels, rule[state]) for state in range(model.n_states)]
        )

    for _ in range(rounds):
        tables = [np.eye(model.n_actions)[rule], served(1), served(2)]
        if not optimistic:
            tables = [with_experiments(chances, 0.1) for chances in (tables[0], tables[1], tables[0])]
        steps = range(round(problem.size(per_pair) / (10 * tenth * rounds)))
        logs = [units.step(chances) for _ in steps for units, chances in zip(arms, tables, strict=True)]
        learner.learn_many({name: np.concatenate([log[name] for log in logs]) for name in logs[0]})
        policy = learner.policy()
    return problem.regret(served(1))


def mean_regret(problem, hand_rule, optimistic, per_pair):
    """A small problem's run tends to succeed or fail outright, so it takes more seeds."""
    seeds = range(40 if problem.pairs < 300 else 5)
    return abs(np.mean([table_loop(problem, per_pair, seed, optimistic, hand_rule) for seed in seeds]))


def exploring_development():
    """The problems to choose the explorers' constants on."""
    chains = [problems.Problem(f"RiverSwim {n}x2", river_swim(n), gamma) for n, gamma in ((5, 0.9), (8, 0.97))]
    others = [problem for problem in problems.development() if not problem.name.startswith("RiverSwim")]
    exploring([*others, *chains, problems.Problem("Inventory 25x10", inventory(24, 9, 4), 0.95)])


def exploring(cases=None, sizes=(30, 300)):
    """At the sizes, and with the floor, of the quality benchmark."""
    cases, rules = cases or problems.discounted(), (mostly_best, short_sighted)
    with get_context("spawn").Pool(2) as pool:
        means = pool.starmap(mean_regret, product(cases, rules, (False, True), sizes), chunksize=1)
    regrets = np.reshape(means, (len(cases), len(rules), 2, len(sizes)))
    ratios = np.exp(np.log((regrets[:, :, 1] + 0.002) / (regrets[:, :, 0] + 0.002)).mean(axis=0))
    rows = [
        [p.name, *(" / ".join(f"{regret:.3f}" for regret in cell) for cell in cells.reshape(-1, len(sizes)))]
        for p, cells in zip(cases, regrets, strict=True)
    ]
    last = [text for by_size in ratios for text in ("1", " / ".join(f"{ratio:.2f}" for ratio in by_size))]
    headers = ["Problem", "Mostly best rule: uniform", "Explorers", "Short-sighted rule: uniform", "Explorers"]
    table(headers, [*rows, ["Regret over uniform's", *last]])
