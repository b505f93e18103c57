"""Customers who leave. The effects have other forms than retention's, so that no constant suits just one."""

import itertools

import numpy as np

from testbed.systems.world import World, walk


def subscriptions():
    """A tip, a call or a free month. Risks add up, and each action removes one of them, past a threshold."""

    def step(s, a):
        idle, annoyed = 0.11 * (s.usage < 3), 0.03 * s.tickets
        dear = 0.06 * (s.tier == 2) * (s.usage < 7)
        churn = 0.02 + idle * (1, 0.6, 0.9, 0.8)[a] + annoyed * (1, 1, 0.2, 0.8)[a] + dear * (1, 1, 1, 0.1)[a]
        churn = churn + 0.012 * s.contacts * (a > 0)
        fee = np.array([10, 18, 30])[s.tier]
        reward = fee * (1, 1, 1, 0.5)[a] - (0, 0.3, 4, 0)[a]
        yield churn, {}, reward, True
        tickets = walk(0.12, 0.7 if a == 2 else 0.15)
        for (p, use), (q, ticket) in itertools.product(walk(0.3 if a == 1 else 0.15, 0.2), tickets):
            moved = {"usage": s.usage + use, "tickets": s.tickets + ticket, "contacts": s.contacts + (1 if a else -1)}
            yield (1 - churn) * p * q, moved, reward, False

    fields = {"usage": (10, lambda z: z**2), "tickets": (4, "whole"), "contacts": (4, "whole"), "tier": (3, "category")}
    return World(
        "subscriptions",
        fields,
        4,
        0.97,
        step,
        lambda s: np.where(s.tickets > 2, 2, np.where(s.usage < 2, 3, 0)),
        lambda s: (s.contacts == 0) * (s.tickets < 2),
        noise=2.0,
        explore=0.2,
    )


def sleeping_dogs():
    """An offer keeps those who waver, does nothing for the keen, and reminds those who had forgotten to cancel."""

    def step(s, a):
        wavering = np.exp(-(((s.activity - 6) / 2.5) ** 2))
        factor = 1 + (0, 0.5, 1)[a] * (0.9 * (s.activity < 2) - 0.7 * wavering / (1 + s.offers))
        churn = (0.04 + 0.12 * wavering + 0.01 * s.rivals) * factor
        reward = 8 + 3 * s.seats - (0, 0.8, 3)[a]
        yield churn, {}, reward, True
        for (p, active), (q, seat) in itertools.product(walk(0.2, 0.22), walk(0.05, 0.05)):
            moved = {"activity": s.activity + active, "seats": s.seats + seat, "offers": s.offers + (1 if a else -1)}
            yield (1 - churn) * p * q, moved, reward, False

    fields = {"activity": (14, lambda z: 3 * z), "seats": (8, "whole"), "offers": (4, "whole"), "rivals": (5, "whole")}
    return World(
        "sleeping dogs",
        fields,
        3,
        0.96,
        step,
        lambda s: np.where(s.activity < 4, 2, 0),
        lambda s: s.offers == 0,
        noise=3.0,
        explore=0.2,
    )


def churning():
    return [subscriptions, sleeping_dogs]
