"""A meal-kit shop that decides each night whom to send which message, under two caps.

Nobody logs how tired of messages a customer is, or how much a discount moves them. Creatives come and go.
"""

import copy
import itertools

import numpy as np
import pandas as pd

from testbed.ledgers import DAY, T0

FLAGS = ("--features", "plan,weekday,idle_days", "--categories", "weekday", "--look-ahead", "30d")
FLAGS += ("--action-parts", "channel,offer,creative", "--cap", "email,push=2/7d", "--cap", "offer:20=1/30d")
CHANNELS, OFFERS, PLANS = ("email", "push"), (0, 20), ("couple", "family")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

_ATTENTION = np.array([0.5, 0.6, 0.8, 1.4, 0.7, 0.6, 1.6])  # by weekday
_REACH = np.array([[0.6, 1.2], [1.2, 0.7]])  # by plan and channel
_MARGINS, _DISCOUNTS = np.array([24.0, 36.0]), np.array([9.0, 13.0])  # by plan
_CREATIVES = 3  # at a time; one is replaced each fortnight


class Shop:
    """A night's choices are three arrays: the channel, or -1 for no message; the offer's place; the creative."""

    def __init__(self, customers, seed):
        self.rng, self.night = np.random.default_rng(seed), 0
        self.plan, self.idle = self.rng.integers(2, size=customers), self.rng.integers(14, size=customers)
        self.units = np.arange(customers)
        self._thrifty, self._tired = self.rng.random(customers) < 0.35, np.zeros(customers)
        self._appeal = self.rng.lognormal(0, 0.15, 200)
        self._messages, self._discounted = np.full((2, customers), -99), np.full(customers, -99)

    @property
    def time(self):
        return T0 + self.night * DAY + 7200

    @property
    def creatives(self):
        return self.night // 14 + np.arange(_CREATIVES)

    @property
    def menu(self):
        return ["none", *itertools.product(CHANNELS, OFFERS, (f"c{number}" for number in self.creatives))]

    def states(self):
        fields = {"plan": np.array(PLANS)[self.plan], "weekday": WEEKDAYS[self.night % 7], "idle_days": self.idle}
        return pd.DataFrame({"customer": self.units, **fields})

    def capped(self, channel, offer, creative):
        channel = np.where(self.night - self._messages[0] < 7, -1, channel)
        return channel, offer * (self.night - self._discounted >= 30) * (channel >= 0), creative

    def by_rule(self, days, channels, idle):
        """On these weekdays, each plan's channel with any creative, and a discount from so many idle days on."""
        channel = np.where(self.night % 7 in days, np.array(channels)[self.plan], -1)
        return self.capped(channel, (self.idle >= idle).astype(int), self.rng.choice(self.creatives, len(channel)))

    def by_the_old_rule(self, chance=0.0):
        rule, size = self.by_rule((0, 1), (0, 0), 21), len(self.plan)
        drawn = self.rng.integers(-2, 2, size).clip(-1), self.rng.integers(2, size=size), rule[2]
        return self.capped(*np.where(self.rng.random(size) < chance, drawn, rule))

    def step(self, channel, offer, creative):
        """Each customer's profit, the discount that it cost, and the profit that was to be expected."""
        sent, is_offer = channel >= 0, (offer > 0) & (channel >= 0)
        assert not (sent & (self.night - self._messages[0] < 7) | is_offer & (self.night - self._discounted < 30)).any()
        pull = _ATTENTION[self.night % 7] * _REACH[self.plan, channel] * self._appeal[creative] * np.exp(-self._tired)
        usual = 0.05 * np.where(self._thrifty, 0.4, 1.2) * (1 - 0.15 * np.minimum(self._tired, 2))
        chance = (usual + sent * pull * (0.08 + is_offer * np.where(self._thrifty, 0.3, 0.02))).clip(0, 1)
        orders, discount = self.rng.random(len(sent)) < chance, is_offer * _DISCOUNTS[self.plan]
        margin = _MARGINS[self.plan] - discount
        self.idle, self._tired = np.where(orders, 0, np.minimum(self.idle + 1, 60)), 0.7 * (self._tired + 1.2 * sent)
        self._messages = np.where(sent, [self._messages[1], np.full(len(sent), self.night)], self._messages)
        self._discounted, self.night = np.where(is_offer, self.night, self._discounted), self.night + 1
        return orders * margin, orders * discount, chance * margin

    def earnings(self, choose, nights):
        """What each customer is expected to bring in a night, on a copy of the shop."""
        shop = copy.deepcopy(self)
        return np.mean([shop.step(*choose(shop))[2] for _ in range(nights)], axis=0)

    def back_fill(self, nights, chance):
        """The old campaigns, one row for each customer and night."""
        frames = []
        for _ in range(nights):
            frame = self.states().assign(time=self.time, action=actions_of(*(choices := self.by_the_old_rule(chance))))
            profit, discount, _ = self.step(*choices)
            frames.append(frame.assign(profit=profit, discount=discount))
        return pd.concat(frames)

    def trade(self, client):
        """One night through the service. Returns each customer's arm, discount and expected profit."""
        old = self.by_the_old_rule()
        asked = self.states().assign(default=actions_of(*old))
        decided = client.decide_many(asked, "customer", "default", self.menu, at=self.time)
        time, (profit, discount, expected) = self.time + 36_000, self.step(*choices_of(decided["action"]))
        orders = pd.DataFrame({"customer": self.units, "time": time, "profit": profit, "discount": discount})
        client.outcome_many(orders[profit > 0], "customer", "profit", "time", metrics=["discount"])
        return decided["arm"].to_numpy(), discount, expected


def actions_of(*choices):
    return [f"({CHANNELS[c]}, {OFFERS[o]}, c{k})" if c >= 0 else "none" for c, o, k in zip(*choices, strict=True)]


def choices_of(actions):
    rows = ((-1, 0, 0) if a == "none" else (CHANNELS.index(a[0]), int(a[1]) > 0, int(a[2][1:])) for a in actions)
    return np.array(list(rows)).T


def tuned_rule():
    """The best of 1,120 rules of `Shop.by_rule`'s form, found in the simulator itself."""
    shop, weeks = Shop(2000, 0), [*itertools.combinations(range(7), 2), *itertools.combinations(range(7), 1)]
    rules = itertools.product(weeks, itertools.product((0, 1), repeat=2), (0, 3, 7, 10, 14, 21, 28, 35, 45, 99))
    return max(rules, key=lambda rule: shop.earnings(lambda own: own.by_rule(*rule), 91).mean())


def a_week_of_discounts(client, units, week, rng, appeals=None, lifts=(0.35, 0.02)):
    """A simpler shop, whose rule gives one customer in ten a discount. Returns the discounts' cost, and its mean.

    With `appeals`, three creatives carry the discount, each moves customers by its own, and one is new each fortnight.
    """
    offers = {"off20": 1} if appeals is None else {("off20", f"c{k}"): appeals[k] for k in week // 2 + np.arange(3)}
    is_family, time = units % 2 == 0, T0 + week * 7 * DAY
    rule = [next(iter(offers)) if turn % 10 == 0 else "none" for turn in units // 2 + week]
    asked = pd.DataFrame({"customer": units, "plan": np.where(is_family, "family", "couple"), "default": rule})
    actions = client.decide_many(asked, "customer", "default", ["none", *offers], at=time)["action"]
    is_given = (appeal := np.array([offers.get(action, 0) for action in actions])) > 0
    chance, size = 0.1 + appeal * np.where(is_family, *lifts), np.where(is_family, 90, 50)
    buys = rng.random(len(units)) < chance
    basket = size * buys
    discount = 0.2 * basket * is_given
    orders = pd.DataFrame({"customer": units, "time": time + 60, "profit": 0.45 * basket - discount})
    client.outcome_many(orders.assign(discount=discount)[buys], "customer", "profit", "time", metrics=["discount"])
    return discount.sum(), 0.2 * (chance * size) @ is_given
