"""Three more systems, to check that a change to FeatureSPD holds beyond those that its constants were chosen on."""

import itertools

import numpy as np

from testbed.systems.world import World, counts, sigmoid, walk


def collections():
    """Chase a debt by nothing, a text, a call or a settlement. Pressure wears goodwill out."""

    def step(s, a):
        debt, cost = 80 * 1.35**s.balance, (0, 0.5, 9, 4)[a]
        push = (0, 0.5 * (s.channel != 2), 0.9 + 0.4 * (s.channel == 2), 1.6)[a] * (0.3 + s.goodwill / 7)
        pays = sigmoid(-3.2 - 0.12 * s.weeks_late + 0.25 * s.score + push)
        yield pays, {}, debt * (0.7 if a == 3 else 1) - cost, True
        for (p, mood), (q, score) in itertools.product(walk(0.4 * (a == 0), (0, 0.3, 0.7, 0.1)[a]), walk(0.05, 0.1)):
            moved = {"goodwill": s.goodwill + mood, "score": s.score + score, "weeks_late": s.weeks_late + 1}
            yield (1 - pays) * p * q, moved, -cost, s.weeks_late == 15

    fields = {
        "balance": (10, lambda z: 80 * 1.35**z),
        "weeks_late": (16, "whole"),
        "goodwill": (8, lambda z: z / 8),
        "score": (7, lambda z: 450 + 50 * z),
        "channel": (3, "category"),
    }
    return World(
        "collections",
        fields,
        4,
        0.98,
        step,
        lambda s: np.where(s.weeks_late > 11, 3, np.where(s.weeks_late > 4, 2, 1)),
        lambda s: (s.weeks_late == 0) * (s.goodwill > 3),
        explore=0.2,
    )


def servers():
    """Add or drop up to two servers. A queue costs by the waiting job, and load follows the hour."""

    def step(s, a):
        running = np.clip(s.servers + a - 2, 0, 9)
        load = (1.6 + 1.2 * np.sin(s.hour * np.pi / 6)) * (0.7 + 0.25 * s.trend)
        for (p, jobs), (q, d) in itertools.product(counts(load, 9), walk(0.08, 0.08)):
            queue = np.maximum(s.queue + jobs - s.servers, 0)
            cost = (
                2 * running
                + 3 * np.maximum(running - s.servers, 0)
                + np.minimum(queue, 24)
                + 10 * np.maximum(queue - 24, 0)
            )
            yield (
                p * q,
                {"queue": queue, "servers": running, "hour": (s.hour + 1) % 12, "trend": s.trend + d},
                -cost,
                False,
            )

    fields = {"queue": (25, "whole"), "servers": (10, "whole"), "hour": (12, "whole"), "trend": (5, lambda z: 200 * z)}
    return World(
        "servers",
        fields,
        5,
        0.96,
        step,
        lambda s: np.where(s.queue > 4, 3, np.where((s.queue == 0) & (s.servers > 2), 1, 2)),
        lambda s: (s.queue < 5) * (s.servers > 1) * (s.servers < 6),
        ordered=True,
    )


def promotions():
    """A discount sells more today, but lowers the price that shoppers expect and fills their pantries."""

    def step(s, a):
        price, expected = 10 - a, 5.5 + 0.25 * s.reference
        mean = np.array([2, 3, 1.5])[s.region] * np.exp(0.35 * (expected - price) + 0.15 * s.season - 0.12 * s.pantry)
        pull = np.clip((price - expected) / 2, -1, 1)
        moves = [(abs(pull), 2 * np.sign(pull).astype(int)), (1 - abs(pull), 0)]
        for (p, sold), (q, d), (t, e) in itertools.product(counts(mean, 7), moves, walk(0.1, 0.1)):
            moved = {"reference": s.reference + d, "pantry": s.pantry + (sold + 1) // 2 - 1, "season": s.season + e}
            yield p * q * t, moved, sold * (price - 4.5), False

    fields = {
        "reference": (19, lambda z: 5.5 + 0.25 * z),
        "pantry": (10, lambda z: z**2),
        "season": (6, lambda z: 5 * z),
        "region": (3, "category"),
    }
    return World("promotions", fields, 5, 0.95, step, lambda s: np.where(s.season < 2, 3, 1), noise=1.0, ordered=True)


def written_later():
    return [collections, servers, promotions]
