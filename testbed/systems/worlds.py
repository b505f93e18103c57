"""Systems whose state is several raw fields, with exact scoring.

Each is a large finite MDP. A learner sees its fields as a business would log them: some blurred into
continuous numbers, some as categories, and three more that mean nothing.
"""

import itertools

import numpy as np
from scipy.stats import binom

from testbed.systems.world import World, counts, sigmoid, walk


def retention():
    """No offer, a mail, a small or a large discount. Offers tire people; discounts work on the price-sensitive."""

    def step(s, a):
        effect = (0, 0.25, 0.25 + 0.2 * s.sensitivity, 0.4 + 0.4 * s.sensitivity)[a] * 0.6**s.recent_offers
        churn = sigmoid(
            -1.2 - 0.28 * s.engagement - 0.08 * s.tenure + 0.15 * s.sensitivity - 0.3 * (s.plan == 1) - effect
        )
        bill = (6 + 2.5 * s.spend) * np.array([1, 1.5, 0.7])[s.plan]
        reward = bill * (1, 1, 0.85, 0.6)[a] - (0, 0.6, 0.6, 0.6)[a]
        yield churn, {}, -(0, 0.6, 0.6, 0.6)[a], True
        for (p, e), (q, d), (t, age) in itertools.product(
            walk(0.12 + 0.25 * effect / (1 + effect), 0.22),
            walk(0.02 + 0.01 * s.engagement, 0.07),
            [(0.15, 1), (0.85, 0)],
        ):
            moved = {
                "engagement": s.engagement + e,
                "spend": s.spend + d,
                "tenure": s.tenure + age,
                "recent_offers": s.recent_offers + (1 if a else -1),
            }
            yield (1 - churn) * p * q * t, moved, reward, False

    fields = {
        "engagement": (12, lambda z: z / 12),
        "tenure": (6, lambda z: 30 * z**1.5),
        "spend": (8, lambda z: 10 * np.exp(z / 3)),
        "plan": (3, "category"),
        "recent_offers": (4, "whole"),
        "sensitivity": (5, lambda z: z * 20),
    }
    return World(
        "retention",
        fields,
        4,
        0.97,
        step,
        lambda s: np.where(s.engagement < 3, 3, np.where(s.engagement < 6, 1, 0)),
        lambda s: s.recent_offers == 0,
        noise=4.0,
    )


def lost_sales():
    """Orders of 0 to 10 arrive three days later; demand depends on the weekday and is lost if not met."""

    def step(s, a):
        for p, demand in counts(np.array([3, 3, 3.5, 4, 5, 7, 6])[s.weekday], 13):
            left = np.maximum(s.stock - demand, 0)
            moved = {
                "stock": left + s.due_tomorrow,
                "due_tomorrow": s.due_later,
                "due_later": a,
                "weekday": (s.weekday + 1) % 7,
            }
            yield p, moved, 9 * np.minimum(s.stock, demand) - 3 * a - left - 4 * (a > 0), False

    fields = {
        "stock": (28, "whole"),
        "due_tomorrow": (11, "whole"),
        "due_later": (11, "whole"),
        "weekday": (7, "category"),
    }
    return World(
        "lost sales",
        fields,
        11,
        0.95,
        step,
        lambda s: np.clip(19 - s.stock - s.due_tomorrow - s.due_later, 0, 10),
        lambda s: (s.stock < 12) * (s.due_tomorrow < 7) * (s.due_later < 7),
        ordered=True,
    )


def maintenance():
    """Three parts wear under a changing load. Replace none, one or all; a visit has a fixed price."""

    def step(s, a):
        wear = [np.where(a in (k + 1, 4), 0, w) for k, w in enumerate((s.vibration, s.temperature, s.pressure))]
        cost = (0, 14, 20, 11, 27)[a] + 0.25 * wear[1]
        broken = np.minimum(
            sum(c * (w / 11) ** 4 for c, w in zip((0.3, 0.2, 0.35), wear, strict=False)) * (0.5 + 0.25 * s.load), 0.9
        )
        yield broken, {"vibration": 0, "temperature": 0, "pressure": 0}, -cost - 120, False
        for *parts, (q, d) in itertools.product(
            *[[(r * (0.6 + 0.2 * s.load), 1), (1 - r * (0.6 + 0.2 * s.load), 0)] for r in (0.45, 0.3, 0.6)],
            walk(0.1, 0.1),
        ):
            moved = dict(
                zip(
                    ("vibration", "temperature", "pressure"),
                    (w + up for w, (_, up) in zip(wear, parts, strict=False)),
                    strict=False,
                ),
                load=s.load + d,
            )
            yield (1 - broken) * q * parts[0][0] * parts[1][0] * parts[2][0], moved, -cost, False

    fields = {
        "vibration": (12, lambda z: 0.1 * np.exp(z / 4)),
        "temperature": (12, lambda z: 60 + 3 * z),
        "pressure": (12, lambda z: 9 - z / 2),
        "load": (5, "whole"),
    }
    return World(
        "maintenance",
        fields,
        5,
        0.97,
        step,
        lambda s: np.where(s.vibration > 7, 1, np.where(s.temperature > 7, 2, np.where(s.pressure > 7, 3, 0))),
        lambda s: s.vibration + s.temperature + s.pressure < 20,
        explore=0.08,
    )


def markdown():
    """Sell a season's stock at one of seven prices, against a rival's."""

    def step(s, a):
        price = 20 + 10 * a
        mean = (1.5 + 0.8 * s.traffic) * 2 * sigmoid((35 + 5 * s.rival - price) / 12)
        for (p, demand), (q, d) in itertools.product(counts(mean, 8), walk(0.15, 0.15)):
            sold = np.minimum(s.stock, demand)
            yield (
                p * q,
                {"stock": s.stock - sold, "days_left": s.days_left - 1, "rival": s.rival + d},
                price * sold,
                (s.days_left == 0) | (sold == s.stock),
            )

    fields = {
        "stock": (50, "whole"),
        "days_left": (20, "whole"),
        "rival": (6, lambda z: 35 + 5 * z),
        "traffic": (4, lambda z: 100 * z**2),
    }
    return World(
        "markdown",
        fields,
        7,
        0.99,
        step,
        lambda s: np.clip(s.days_left // 4, 0, 6),
        lambda s: (s.days_left == 19) * (s.stock >= 10),
        ordered=True,
    )


def battery():
    """Charge or discharge against a price that follows the hour and wanders."""

    def step(s, a):
        price = (
            50 + 18 * np.sin((s.hour - 11) * np.pi / 12) + 10 * np.sin((s.hour - 5) * np.pi / 6) + 4 * (s.premium - 10)
        )
        flow = np.clip(s.charge + (-4, -2, 0, 2, 4)[a], 0, 20) - s.charge
        reward = -price * flow * np.where(flow > 0, 1.08, 0.92) - 0.5 * flow**2
        for k in range(5):
            yield (
                binom.pmf(k, 4, 0.5 - 0.015 * (s.premium - 10)),
                {"charge": s.charge + flow, "premium": s.premium + k - 2, "hour": (s.hour + 1) % 24},
                reward,
                False,
            )

    fields = {"charge": (21, "whole"), "premium": (21, lambda z: 4 * (z - 10)), "hour": (24, "whole")}
    return World(
        "battery",
        fields,
        5,
        0.99,
        step,
        lambda s: np.where(s.hour < 5, 4, np.where((s.hour > 15) & (s.hour < 21), 0, 2)),
        lambda s: binom.pmf(s.premium, 20, 0.5),
        ordered=True,
    )


def hill_car():
    """An underpowered car must rock its way up a hill: sharp values, no reward noise."""

    def step(s, a):
        x, speed = -1.2 + 1.7 * s.position / 119, -0.07 + 0.14 * s.speed / 119
        for _ in range(3):
            speed = np.clip(speed + 0.001 * (a - 1) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
            x = np.maximum(x + speed, -1.2)
            speed = np.where(x <= -1.2, 0, speed)
        i, j = (x + 1.2) / 1.7 * 119, (speed + 0.07) / 0.14 * 119
        for (p, di), (q, dj) in itertools.product([(1 - i % 1, 0), (i % 1, 1)], [(1 - j % 1, 0), (j % 1, 1)]):
            yield p * q, {"position": i.astype(int) + di, "speed": j.astype(int) + dj}, -1.0, x >= 0.5

    fields = {"position": (120, lambda z: -1.2 + z / 70), "speed": (120, lambda z: -0.07 + z / 850)}
    return World(
        "hill car",
        fields,
        3,
        0.99,
        step,
        lambda s: np.where(s.speed >= 60, 2, 0),
        lambda s: (abs(s.position - 49) < 8) * (abs(s.speed - 59.5) < 1),
        explore=0.5,
        length=200,
        ordered=True,
    )


def fishery():
    """Take a share of a stock that grows by season. Greed drains it to levels that the log never saw."""

    def step(s, a):
        catch = 0.08 * a * s.fish
        left = s.fish - catch
        mean = np.clip(
            left + np.array([0.5, 0.3, 0.1, 0.05])[s.season] * left * (1 - left / (30 + 5 * s.water)) + 0.2, 0, 59
        )
        for (p, k), (q, d), (t, e), (u, up) in itertools.product(
            walk(0.25, 0.25), walk(0.2, 0.2), walk(0.1, 0.1), [(mean % 1, 1), (1 - mean % 1, 0)]
        ):
            moved = {
                "fish": mean.astype(int) + up + 2 * k,
                "price": s.price + d,
                "water": s.water + e,
                "season": (s.season + 1) % 4,
            }
            yield p * q * t * u, moved, catch * (4 + s.price) - 2.5 * a, False

    fields = {
        "fish": (60, lambda z: 120 * z),
        "price": (8, lambda z: 4 + z),
        "water": (6, lambda z: 9 + z),
        "season": (4, "category"),
    }
    return World(
        "fishery",
        fields,
        6,
        0.96,
        step,
        lambda s: np.where(s.fish > 12, 2, 1),
        lambda s: (s.fish > 10) * (s.fish < 45),
        noise=3.0,
        ordered=True,
    )


def neglect(parts=3, top=12, limit=4):
    """Cracks grow, and the rule repairs them so early that no log shows what a large one costs."""
    names = [f"crack_{k}" for k in range(parts)]

    def step(s, a):
        repairs = [a >> k & 1 for k in range(parts)]
        sizes = [np.where(repaired, 0, getattr(s, name)) for repaired, name in zip(repairs, names, strict=True)]
        risk = np.minimum(sum(np.exp(1.1 * (size - top + 1)) for size in sizes), 1)
        for grows in itertools.product((1, 0), repeat=parts):
            moved = {name: size + up for name, size, up in zip(names, sizes, grows, strict=True)}
            yield 0.5**parts, moved, -20 * sum(repairs) - 400 * risk, False

    return World(
        "neglect",
        {name: (top, lambda z: np.exp(z / 2)) for name in names},
        2**parts,
        0.97,
        step,
        lambda s: sum((getattr(s, name) >= limit) << k for k, name in enumerate(names)),
        lambda s: sum(getattr(s, name) for name in names) == 0,
        explore=0.2,
        length=40,
    )


def drifting_stock():
    """Ordering the mean demand is nearly right all over the log, but then the stock drifts up, and out of it.

    Each field stays in range for long, as every run starts on a full shelf. It is their sum that the log bounds.
    """

    def step(s, a):
        for p, demand in counts(4, 12):
            left = np.maximum(s.stock - demand, 0)
            moved = {"stock": left + s.due_1, "due_1": s.due_2, "due_2": s.due_3, "due_3": a}
            yield p, moved, -left - 12 * np.maximum(demand - s.stock, 0), False

    return World(
        "drifting stock",
        {"stock": (45, "whole")} | dict.fromkeys(("due_1", "due_2", "due_3"), (9, "whole")),
        9,
        0.97,
        step,
        lambda s: np.clip(20 - s.stock - s.due_1 - s.due_2 - s.due_3, 0, 8),
        lambda s: (s.stock == 26) * (s.due_1 + s.due_2 + s.due_3 == 0),
        ordered=True,
    )


def published():
    return [retention, lost_sales, maintenance, markdown, battery, hill_car, fishery]
