"""One-step effects in shapes that others chose: the randomized scenarios of Powers and others.

The paper is Some methods for heterogeneous treatment effect estimation in high dimensions (2018). Ours have ten fields.
"""

import numpy as np


def _f2(x):
    return 5.0 * (x[0] > 1) - 5


def _f3(x):
    return 2 * x[0] - 4


def _f4(x):
    return 8 - 4 * x[1] - 2 * x[3] - x[5]


def _f5(x):
    return x[0] + x[2] + x[4] + x[6] + x[7] + x[8] - 2


def _f6(x):
    return 4.0 * (x[0] > 1) * (x[2] > 0) + 4 * (x[4] > 1) * (x[6] > 0) + 2 * x[7] * x[8]


def _f7(x):
    return ((x[:9:2] ** 2).sum(axis=0) + x[1:9:2].sum(axis=0) - 11) / 2


def _f8(x):
    return (_f4(x) + _f5(x)) / 2**0.5


class PublishedEffect:
    """The effect's mean is taken off, so that only targeting can gain."""

    def __init__(self, mean, effect, noise):
        self._mean, self._effect, self._noise = mean, effect, noise
        self._unseen = _fields(3000, np.random.default_rng(99))
        self._usual = effect(self._unseen).mean()

    def log(self, rows, seed):
        rng = np.random.default_rng(seed)
        x, action = _fields(rows, rng), rng.integers(2, size=rows)
        reward = rng.normal(self._mean(x) + (action - 0.5) * (self._effect(x) - self._usual), self._noise)
        return {"state": _named(x), "next_state": _named(x), "action": action, "reward": reward}, {"gamma": 0}

    def gap_left(self, policy, seed):
        treated = np.array([policy.probabilities(_named(row))[1] for row in self._unseen.T.tolist()])
        effect = self._effect(self._unseen) - self._usual
        return 1 - np.mean((2 * treated - 1) * effect) / np.abs(effect).mean()


def _fields(rows, rng):
    x = rng.normal(size=(10, rows))
    x[1::2] = rng.random((5, rows)) < 0.5
    return x


def _named(x):
    return {f"x{place}": value for place, value in enumerate(x)}


SCENARIOS = {  # by the paper's numbers: the mean, the effect, and the noise's standard deviation
    2: (_f5, _f2, 0.5),
    3: (_f4, _f3, 1),
    4: (_f7, _f4, 0.5),
    5: (_f3, _f5, 1),
    6: (lambda x: 0, _f6, 1),
    7: (_f2, _f7, 2),
    8: (_f6, _f8, 2),
}
