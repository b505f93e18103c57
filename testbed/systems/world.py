"""A simulated system whose states are raw fields, small enough to solve exactly, and parts to build one from."""

import copy
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab
from scipy.stats import poisson


class World:
    """`step(s, a)` yields (probability, changed fields, reward, done) for all states `s` at once.

    `fields` maps a name to (levels, kind): "whole", "category", or a function from a blurred level to a number.
    """

    def __init__(
        self, name, fields, actions, gamma, step, rule, start=None, noise=0.0, explore=0.15, length=100, ordered=False
    ):
        self.ordered = ordered  # the actions are quantities, such as prices
        self.name, self.fields, self.m, self.gamma, self.noise, self.length = (
            name,
            fields,
            actions,
            gamma,
            noise,
            length,
        )
        shape = [size for size, _ in fields.values()]
        self.n = n = int(np.prod(shape))
        self.levels = dict(zip(fields, np.unravel_index(np.arange(n), shape), strict=False))
        s, full = SimpleNamespace(**self.levels), lambda x: np.broadcast_to(x, n)
        tables = []
        for a in range(actions):
            tables.append(
                [
                    (
                        full(p),
                        np.ravel_multi_index([full(moved.get(f, self.levels[f])) for f in fields], shape, mode="clip"),
                        full(r),
                        full(done),
                    )
                    for p, moved, r, done in step(s, a)
                ]
            )
        p, self.next, self.reward, self.done = (
            np.array([[o[k] for o in outcomes] for outcomes in tables], kind)
            .transpose(2, 0, 1)
            .reshape(n * actions, -1)
            for k, kind in enumerate((float, np.int32, np.float32, bool))
        )
        assert p.min() >= -1e-12 and np.allclose(p.sum(1), 1), name
        self.cum, self.R = p.cumsum(1).astype(np.float32), (p * self.reward).sum(1)
        self.P = sp.csr_matrix(
            ((p * ~self.done).ravel(), self.next.ravel().copy(), np.arange(0, p.size + 1, p.shape[1])), (n * actions, n)
        )
        self.P.eliminate_zeros()
        self.start = full(1.0 if start is None else start(s)).astype(float)
        self.start /= self.start.sum()
        self.hand_rule = np.eye(actions)[full(rule(s))]
        self.logging = (1 - explore) * self.hand_rule + explore / actions
        pi, self.best = self.logging, -np.inf
        for _ in range(40):
            v = self.values(pi)
            self.q = (self.R + gamma * (self.P @ v)).reshape(n, -1)
            if self.start @ v - self.best < 1e-7 * abs(self.start @ v):
                break
            pi, self.best = np.eye(actions)[self.q.argmax(1)], self.start @ v
        self.logged = self.start @ self.values(self.logging)
        self.columns = [*fields, "noise_1", "noise_2", "noise_3"]
        self.categories = [k for k, (_, kind) in enumerate(fields.values()) if kind == "category"] + [len(fields) + 2]

    def one_step(self):
        """The same system with γ = 0, from the states that its log visits."""
        world, visited = copy.copy(self), np.bincount(self.log(200_000, 98)[5], minlength=self.n)
        world.gamma, world.start, world.q = 0.0, visited / visited.sum(), self.R.reshape(self.n, -1)
        world.best, world.logged = world.start @ world.q.max(1), world.start @ (world.logging * world.q).sum(1)
        world.log = self.log
        return world

    def values(self, pi):
        W = sp.csr_matrix((pi.ravel(), np.arange(pi.size), np.arange(0, pi.size + 1, self.m)), (self.n, pi.size))
        step, r = self.gamma * (W @ self.P), W @ self.R
        v, failed = bicgstab(sp.identity(self.n, format="csr") - step, r, rtol=1e-8, maxiter=2000)
        if failed or abs(r + step @ v - v).max() > 1e-4 * abs(r).max():
            v = np.zeros(self.n)
            for _ in range(int(14 / (1 - self.gamma))):
                v = r + step @ v
        return v

    def observe(self, states, rng):
        seen = [
            self.levels[f][states] if isinstance(kind, str) else kind(self.levels[f][states] + rng.random(len(states)))
            for f, (_, kind) in self.fields.items()
        ]
        size = len(states)
        return np.column_stack(
            [*seen, rng.normal(size=size), rng.lognormal(3, 1, size), rng.integers(6, size=size)]
        ).round(4)

    def policy_table(self, decide, draws=2):
        """`decide` maps rows of fields to rows of probabilities."""
        rng = np.random.default_rng(99)
        return np.mean([decide(self.observe(np.arange(self.n), rng)) for _ in range(draws)], 0)

    def gap_left(self, pi):
        """0 is optimal, 1 is no better than the log."""
        return (self.best - self.start @ self.values(pi)) / (self.best - self.logged)

    def step(self, state, action, rng, noisy=True):
        """The next states, the rewards and the endings."""
        pair = state * self.m + action
        o = np.minimum((self.cum[pair] < rng.random((len(state), 1))).sum(1), self.cum.shape[1] - 1)
        noise = self.noise * rng.normal(size=len(state)) if noisy else 0
        return self.next[pair, o].astype(np.int64), self.reward[pair, o] + noise, self.done[pair, o]

    def log(self, size, seed, pi=None):
        """Interleaved trajectories: fields, action, next fields, reward, done, and the true states."""
        rng, pi = np.random.default_rng(seed), (self.logging if pi is None else pi).cumsum(1)
        width = max(size // self.length, 1)
        state = rng.choice(self.n, width, p=self.start)
        x, rows = self.observe(state, rng), []
        for _ in range(-(-size // width)):
            a = np.minimum((pi[state] < rng.random((width, 1))).sum(1), self.m - 1)
            following, reward, done = self.step(state, a, rng, noisy=False)
            after = self.observe(following, rng)
            rows.append((x, a, after, reward + self.noise * rng.normal(size=width), done, state))
            state, x = np.where(done, rng.choice(self.n, width, p=self.start), following), after.copy()
            x[done] = self.observe(state[done], rng)
        return tuple(np.concatenate(column)[:size] for column in zip(*rows, strict=False))


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def walk(up, down):
    return [(up, 1), (down, -1), (1 - up - down, 0)]


def counts(mean, most):
    return [(poisson.pmf(k, mean), k) for k in range(most)] + [(poisson.sf(most - 1, mean), most)]
