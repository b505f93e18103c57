"""Puts a price on money, and moves each rule towards cheaper actions until a policy keeps an allowance."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from spdstream.data.labels import Labels
from spdstream.policy import Policy
from spdstream.policy.allowed import UNIFORM_SHARE
from spdstream.policy.snapshot import Entry
from spdstream.service.costs import expected_costs
from spdstream.service.spent import Spent
from spdstream.service.traffic import Offers, Replay, Traffic

_ABOUT = 1.2  # times an action's cost
_MOST_REPLAYS = 6
_SETTLED = 0.02  # of the cost


class Steered(NamedTuple):
    """`cost` is a decision's mean. `price` is that of a unit of money, or None if no price keeps the allowance."""

    shares: np.ndarray
    cost: float
    price: float | None


class PricedRules:
    """A policy's entries as (entries, actions), with what each action costs there and how often it is allowed.

    The rows of what was `spent` fall under the entries at their `places`. Entries that read a past need a `replay`.
    """

    def __init__(self, policy: Policy, spent: Spent, places: np.ndarray, replay: Replay | None = None) -> None:
        self._entries, self._by_default, self._replay = policy.snapshot.states, spent.by_default, replay
        rows, age = spent.rows, spent.age
        labels = Labels(action for entry in self._entries for action in entry.actions)
        self._columns = [list(map(labels.find, entry.actions)) for entry in self._entries]
        action = np.array([labels.find(one) if one is not None else -1 for one in rows.action.values])[
            rows.action.codes
        ]
        weight = np.exp(-age / 2) * (places >= 0) * (action >= 0) * spent.is_paid
        self._costs = expected_costs(places, action, rows.reward, weight, len(self._entries), labels.shown)
        self._offers = offers = Offers(rows, labels, age)
        self._logged = offers.traffic(len(self._entries), places, offers.offered)
        self._acts = np.array(list(map(policy.lookup.has_evidence, self._entries)))
        self._scores = np.where(offers.is_gone, -np.inf, np.nan_to_num(self._table("scores"), nan=-np.inf))

    def steered(self, allowance: float, explorers: float = 0.0) -> tuple[tuple[Entry, ...], float, float | None]:
        """That share of the decisions are `explorers'`. The others pay for what their random actions cost too much."""
        hopeful = np.nan_to_num(self._table("optimistic"))
        hopeful, exploring, _ = self._settled(hopeful, hopeful.any(axis=1), allowance, UNIFORM_SHARE)
        left = allowance - explorers * max(exploring - allowance, 0) / max(1 - explorers, 1e-9)
        shares, cost, price = self._settled(np.nan_to_num(self._table("probabilities")), self._acts, left, 0.0)
        ranks = self._ranks(shares, price)
        entries = []
        for place, (entry, own) in enumerate(zip(self._entries, self._columns, strict=True)):
            scores = tuple(float(f"{one:.5g}") if math.isfinite(one) else None for one in ranks[place, own].tolist())
            optimistic = tuple(hopeful[place, own].round(4).tolist()) if entry.optimistic else ()
            probabilities = tuple(shares[place, own].round(4).tolist()) if price != 0 else entry.probabilities
            entries.append(
                replace(
                    entry, probabilities=probabilities, optimistic=optimistic, scores=scores if entry.scores else ()
                )
            )
        return tuple(entries), (1 - explorers) * cost + explorers * exploring, price and float(f"{price:.2g}")

    def _settled(self, shares: np.ndarray, acts: np.ndarray, allowance: float, random: float) -> Steered:
        """With that share of `random` actions. Steering changes the traffic that it was worked out for."""
        found = self._cheaper(shares, acts, allowance, random, [self._logged])
        if self._replay is None:
            return found
        for _ in range(_MOST_REPLAYS):
            traffics = self._replay.traffics(self._offers, partial(self._chances, found, acts, random))
            cost = max(self._cost(found.shares, acts, found.price, random, traffic) for traffic in traffics)
            found = self._cheaper(shares, acts, allowance, random, traffics)
            if abs(cost - found.cost) <= _SETTLED * abs(found.cost):
                break
        return found

    def _chances(
        self, steered: Steered, acts: np.ndarray, random: float, places: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        shares = steered.shares[places] * allowed
        best = np.where(allowed, self._ranks(steered.shares, steered.price)[places], -np.inf).argmax(axis=1)
        shares[np.arange(len(places)), best] += 1 - shares.sum(axis=1)
        uniform = allowed / allowed.sum(axis=1, keepdims=True).clip(1)
        return ((1 - random) * shares + random * uniform) * allowed * acts[places, None]

    @property
    def _dearest_price(self) -> float:
        finite = self._scores[np.isfinite(self._scores)]
        return 1e3 * (float(np.ptp(finite)) if len(finite) else 1.0) / (float(np.ptp(self._costs)) or 1.0) + 1e-9

    def _table(self, name: str) -> np.ndarray:
        table = np.full(self._costs.shape, np.nan)
        for row, entry, own in zip(table, self._entries, self._columns, strict=True):
            if values := getattr(entry, name):
                row[own] = np.array(values, float)
        return table

    def _ranks(self, shares: np.ndarray, price: float | None) -> np.ndarray:
        """The money of a barred action is free for another that costs about as much, such as the next creative."""
        paid_for = _ABOUT * np.where(shares > 0, self._costs, 0).max(axis=1, keepdims=True)
        return self._scores - (self._dearest_price if price is None else price) * self._costs * (self._costs > paid_for)

    def _cost(
        self, shares: np.ndarray, acts: np.ndarray, price: float | None, random: float, traffic: Traffic
    ) -> float:
        """A barred action's share goes to the best that is allowed. Where a rule does not act, the default is taken."""
        order = np.argsort(-self._ranks(shares, price), axis=1)
        allowed, costs = (np.take_along_axis(table, order, axis=1) for table in (traffic.allowed, self._costs))
        # Lists are mostly nested, as where a cap bars many actions at once, so a later action adds only its excess.
        so_far, paid = np.maximum.accumulate(allowed, axis=1), traffic.allowed * self._costs
        taken = np.diff(so_far, axis=1, prepend=0) * costs
        instead = (taken[:, None, :] * (so_far[:, None, :] > traffic.allowed[:, :, None])).sum(axis=2)
        own = np.where(acts, (shares * (paid + instead)).sum(axis=1), self._by_default)
        return float(traffic.share @ ((1 - random) * own + random * paid.sum(axis=1) / traffic.allowed.sum(axis=1)))

    def _cheaper(
        self, shares: np.ndarray, acts: np.ndarray, allowance: float, random: float, traffics: list[Traffic]
    ) -> Steered:
        def cost_of(shares: np.ndarray, price: float) -> float:
            return max(self._cost(shares, acts, price, random, traffic) for traffic in traffics)

        if (cost := cost_of(shares, 0.0)) <= allowance:
            return Steered(shares, cost, 0.0)
        shares = self._without_the_gone(shares)
        low, high = 0.0, self._dearest_price
        if (least := cost_of(cheapest := self._at(shares, high), high)) > allowance:
            return Steered(cheapest, least, None)
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if cost_of(self._at(shares, middle), middle) > allowance else (low, middle)
        dear, cheap = self._at(shares, low) if low else shares, self._at(shares, high)
        most, least = cost_of(dear, high), cost_of(cheap, high)
        part = min((allowance - least) / (most - least), 1.0) if most > least else 0.0
        return Steered(part * dear + (1 - part) * cheap, part * most + (1 - part) * least, high)

    def _without_the_gone(self, shares: np.ndarray) -> np.ndarray:
        """Their shares go to the best that is left. They have no scores, by which a price could tell rules apart."""
        gone = shares * self._offers.is_gone * np.isfinite(self._scores).any(axis=1, keepdims=True)
        return shares - gone + gone.sum(axis=1, keepdims=True) * np.eye(shares.shape[1])[self._scores.argmax(axis=1)]

    def _at(self, shares: np.ndarray, price: float) -> np.ndarray:
        """Each action's share goes to the best cheaper one, if that is better at this price."""
        priced, moved = self._scores - price * self._costs, np.zeros(shares.shape)
        for action in np.flatnonzero(shares.any(axis=0)).tolist():
            rivals = np.where(self._costs < self._costs[:, [action]], priced, -np.inf)
            target = np.where(rivals.max(axis=1) > priced[:, action], rivals.argmax(axis=1), action)
            np.add.at(moved, (np.arange(len(shares)), target), shares[:, action])
        return moved
