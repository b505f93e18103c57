"""A shop whose customers are decided for only when they come, and who leave without saying so. It is scored exactly."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.special import expit

ACTIONS = ["nothing", "reminder", "upsell", "voucher"]
SHAPE = {"loyalty": 10, "basket": 6, "recent_offers": 3, "channel": 2}
FIELDS = [*SHAPE, "age"]
LOOK_AHEAD = 180.0  # days
MOVES = list(itertools.product([(0.3, 1), (0.15, -1), (0.55, 0)], [(0.1, 1), (0.1, -1), (0.8, 0)]))  # loyalty, basket


class Visits:
    """A reminder brings the next visit forward, an upsell earns now and drives people off, and a voucher keeps them.

    `reward`, `leaves` and `gap`, the mean days to the next visit, are by state and action.
    """

    def __init__(self, explore=0.2):
        sizes = list(SHAPE.values())
        self.n = int(np.prod(sizes))
        self.levels = dict(zip(SHAPE, np.unravel_index(np.arange(self.n), sizes), strict=True))
        loyalty, basket, offers, channel = (level[:, None] for level in self.levels.values())
        fresh = 0.5**offers
        self.reward = (8 + 4 * basket) * np.array([1, 1, 1.4, 1]) - np.array([0, 1, 0, 4])
        self.leaves = expit(-1.3 - 0.25 * loyalty + np.array([0, 0.1, 1.1, 0]) - np.array([0, 0, 0, 1.2]) * fresh)
        self.gap = (50 - 3 * loyalty) * (1 - np.array([0, 0.6, 0, 0.1]) * fresh * (0.4 + 0.6 * channel))
        self.discount = (1 - self.leaves) * (1 + self.gap / 2 / LOOK_AHEAD) ** -2  # gaps are gamma, of shape 2
        self.chance = np.array([p * q for (p, _), (q, _) in MOVES])
        following = (
            np.ravel_multi_index([loyalty + d, basket + e, offers + np.array([-1, 1, -1, 1]), channel], sizes, "clip")
            for (_, d), (_, e) in MOVES
        )
        self.next = np.stack(list(following), axis=2)
        self.start = ((loyalty < 4) & (offers == 0))[:, 0].astype(float)
        self.start /= self.start.sum()
        self.hand_rule = np.eye(4)[np.where(basket[:, 0] > 3, 2, 0)]
        self.logging = policy = (1 - explore) * self.hand_rule + explore / 4
        for _ in range(20):
            policy = np.eye(4)[(self.reward + self.discount * (self.values(policy)[self.next] @ self.chance)).argmax(1)]
        self.choice = policy.argmax(axis=1)  # of the best policy
        self.best, self.logged = self.start @ self.values(policy), self.start @ self.values(self.logging)

    def values(self, policy):
        flow = ((policy * self.discount)[:, :, None] * self.chance).ravel()
        origins = np.repeat(np.arange(self.n), self.next[0].size)
        step = sp.csr_matrix((flow, (origins, self.next.ravel())), (self.n, self.n))
        return spsolve(sp.identity(self.n, format="csr") - step, (policy * self.reward).sum(1))

    def gap_left(self, policy):
        return (self.best - self.start @ self.values(policy)) / (self.best - self.logged)

    def observe(self, states, rng):
        seen = {name: level[states] for name, level in self.levels.items()}
        return seen | {
            "basket": np.round(20 + 10 * (seen["basket"] + rng.random(len(states))), 2),
            "channel": np.array(["mail", "app"])[seen["channel"]],
            "age": rng.integers(18, 80, len(states)),
        }

    def step(self, state, action, rng):
        """The rewards, the days until the next visits, which are infinite for those who leave, and the next states."""
        reward = self.reward[state, action] + rng.normal(0, 6, len(state))
        gap = rng.gamma(2, self.gap[state, action] / 2)
        gap[rng.random(len(state)) <= self.leaves[state, action]] = np.inf
        return reward, gap, self.next[state, action, rng.choice(len(MOVES), len(state), p=self.chance)]

    def log(self, customers, days, seed):
        """One row a visit, by customer and day. Customers first come at any time, and nothing marks a last visit."""
        rng, parts, who = np.random.default_rng(seed), [], np.arange(customers)
        day, state = rng.uniform(0, days, customers), rng.choice(self.n, customers, p=self.start)
        while len(who):
            action = (self.logging.cumsum(1)[state, :3] < rng.random((len(who), 1))).sum(1)
            fields = self.observe(state, rng)
            reward, gap, following = self.step(state, action, rng)
            parts.append({"customer": who, "day": day, **fields, "action": np.array(ACTIONS)[action], "reward": reward})
            back = day + gap < days
            who, day, state = who[back], (day + gap)[back], following[back]
        log = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        order = np.lexsort([log["day"], log["customer"]])
        return {name: column[order] for name, column in log.items()}

    def records(self):
        """Each state as a dict of fields."""
        seen = self.observe(np.arange(self.n), np.random.default_rng(9))
        return [dict(zip(seen, row, strict=True)) for row in zip(*(c.tolist() for c in seen.values()), strict=True)]

    def table(self, policy):
        """A policy's probabilities, by state and action."""
        return np.array([[policy.probabilities(record).get(a, 0.0) for a in ACTIONS] for record in self.records()])
