"""Shops on the real service, from their hand rules alone. These are parts of `make studies`."""

import heapq
import itertools
import tempfile

import numpy as np

from benchmarks.report import table
from spdstream import PolicyClient
from testbed.harness import Server
from testbed.ledgers import DAY, T0
from testbed.systems.tiring import TiringCustomers
from testbed.systems.visits import ACTIONS, FIELDS, LOOK_AHEAD, Visits

CUSTOMERS, DAYS = 9000, 365
FETCHES = [*range(7, 43, 7), *range(65, DAYS + 1, 25)]  # the days on which the client waits for the learner


def advantages(world):
    """What each action adds over the hand rule, by state, with all that follows from it."""
    values = world.values(world.hand_rule)
    return world.reward + world.discount * (values[world.next] @ world.chance) - values[:, None]


def a_year(world, seed, decide, report=lambda *outcome: None, fetch=lambda: None):
    """The sum of all decisions' advantages. Nobody says that a customer has left."""
    rng, gains, earned = np.random.default_rng(seed), advantages(world), 0.0
    starts = rng.choice(world.n, CUSTOMERS, p=world.start)
    due = sorted(zip(rng.uniform(0, DAYS, CUSTOMERS).tolist(), range(CUSTOMERS), starts.tolist(), strict=True))
    for until in FETCHES:
        while due[0][0] < until:
            day, customer, state = heapq.heappop(due)
            action = decide(customer, state, day, rng)
            reward, gap, following = (one.item() for one in world.step(np.array([state]), np.array([action]), rng))
            report(customer, reward, False, T0 + day * DAY)
            heapq.heappush(due, (day + gap, customer, following))
            earned += gains[state, action]
        fetch()
    return earned


def a_live_year(world, server, seed):
    with PolicyClient(server.url, refresh_every=1e6) as client:

        def decide(customer, state, day, rng):
            fields = {name: column.item() for name, column in world.observe(np.array([state]), rng).items()}
            rule, now = ACTIONS[world.hand_rule[state].argmax()], T0 + day * DAY
            return ACTIONS.index(client.decide(fields, customer, rule, ACTIONS, now, decision_id=str(day)).action)

        def fetch():
            if client.flush() and server.digested(600)["policy_version"]:
                client.refresh()

        return a_year(world, seed, decide, client.outcome, fetch)


def served(world, policy):
    """What the learned arm gets, by state and action: the rule, wherever the policy has no evidence."""
    rules = (ACTIONS[action] for action in world.hand_rule.argmax(axis=1))
    shares = (policy.probabilities(r, 0, ACTIONS, rule) for r, rule in zip(world.records(), rules, strict=True))
    return np.array([[own.get(action, 0.0) for action in ACTIONS] for own in shares])


def live_visits(seeds=range(5), budgets=(("--learning-budget", 0.03), ())):
    """What was earned is a share of what the best policy would have earned from the first day."""
    world, lines = Visits(), []
    most = np.mean([a_year(world, seed, lambda customer, state, day, rng: world.choice[state]) for seed in range(3)])
    for budget, seed in itertools.product(budgets, seeds):
        flags = ("--features", ",".join(FIELDS), "--look-ahead", LOOK_AHEAD * DAY, "--salt", f"salt-{seed}")
        flags += ("--rollout", "auto", *budget, "--publish-every", 1, "--ledger-keep", "9000d")
        with tempfile.TemporaryDirectory() as folder, Server("run", *flags, cwd=folder) as server:
            earned, rollout = a_live_year(world, server, seed) / most, server.status()["rollout"]
            gap = world.gap_left(served(world, server.policy()))
        shares = f"{rollout['learned']:.0%} and {rollout['explorers']:.0%}"
        lines.append([budget[1] if budget else "None", seed, f"{earned:.2f}", f"{gap:.2f}", shares])
        print(lines[-1], rollout["halted"], rollout["explorers_halted"], flush=True)
    table(["Budget", "Seed", "Earned", "The last policy's gap left", "Learned and exploring at the end"], lines)


def live_fatigue(seeds=5, flags=((), ("--memory",))):
    """Customers who tire of messages, at irregular visits. The rule sends none. Half explore."""
    world, lines = TiringCustomers(), []
    rule, best = world.value(world.by_the_rule), world.value(world.informed)
    for seed in range(seeds):
        gaps = []
        for flag in flags:
            own = ("--features", "segment,age", "--look-ahead", world.LOOK_AHEAD, "--salt", f"salt-{seed}", *flag)
            shares = ("--rollout", 0.3, "--explorers", 0.5, "--publish-every", 1, "--ledger-keep", "9000d")
            with tempfile.TemporaryDirectory() as folder, Server("run", *own, *shares, "--state-dir", folder) as server:
                world.trade(server, customers=1200, days=180, seed=seed)
                gaps.append((best - world.value(world.following(server.policy()))) / (best - rule))
        lines.append([seed, *(f"{gap:.2f}" for gap in gaps)])
    table(["Seed", *(f"Gap left, {' '.join(flag) or 'no flag'}" for flag in flags)], lines)
