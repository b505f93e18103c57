"""Shops on the real service, from their hand rules alone. These are parts of `make studies`."""

import heapq
import tempfile

import numpy as np

from benchmarks.report import table
from spdstream import PolicyClient
from testbed.harness import Server
from testbed.ledgers import DAY, T0
from testbed.systems.tiring import TiringCustomers
from testbed.systems.visits import ACTIONS, FIELDS, LOOK_AHEAD, Visits

CUSTOMERS, DAYS, A_FETCH = 9000, 365, 30  # the client fetches the policy every so many days


def a_year(world, server, seed):
    """Nobody says that a customer has left. Returns the last policy."""
    rng = np.random.default_rng(seed)
    starts = rng.choice(world.n, CUSTOMERS, p=world.start)
    due = sorted(zip(rng.uniform(0, DAYS, CUSTOMERS).tolist(), range(CUSTOMERS), starts.tolist(), strict=True))
    with PolicyClient(server.url, refresh_every=1e6) as client:
        for until in [*range(A_FETCH, DAYS, A_FETCH), DAYS]:
            while due[0][0] < until:
                day, customer, state = heapq.heappop(due)
                fields = {name: column.item() for name, column in world.observe(np.array([state]), rng).items()}
                rule, now = ACTIONS[world.hand_rule[state].argmax()], T0 + day * DAY
                action = ACTIONS.index(client.decide(fields, customer, rule, ACTIONS, now, decision_id=str(day)).action)
                reward, gap, following = (one.item() for one in world.step(np.array([state]), np.array([action]), rng))
                client.outcome(customer, reward, time=now)
                heapq.heappush(due, (day + gap, customer, following))
            assert client.flush()
            if server.digested(600)["policy_version"]:
                client.refresh()
    return server.policy()


def served(world, policy):
    """What the learned arm gets, by state and action: the rule, wherever the policy has no evidence."""
    rules = (ACTIONS[action] for action in world.hand_rule.argmax(axis=1))
    shares = (policy.probabilities(r, 0, ACTIONS, rule) for r, rule in zip(world.records(), rules, strict=True))
    return np.array([[own.get(action, 0.0) for action in ACTIONS] for own in shares])


def live_visits(seeds=5):
    def runs():
        for seed in range(seeds):
            flags = ("--features", ",".join(FIELDS), "--look-ahead", LOOK_AHEAD * DAY, "--salt", f"salt-{seed}")
            with tempfile.TemporaryDirectory() as folder:
                server = Server("run", *flags, "--state-dir", folder, "--publish-every", 1, "--ledger-keep", "9000d")
                with server:
                    policy = a_year(world, server, seed)
            gaps = (world.gap_left(own) for own in (world.hand_rule, served(world, policy)))
            yield [seed, f"{policy.transitions:,}", *(f"{gap:.2f}" for gap in gaps)]

    world = Visits()
    table(["Seed", "Ripe decisions", "The rule's gap left", "The last policy's"], runs())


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
