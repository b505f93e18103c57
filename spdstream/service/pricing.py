"""Puts a price on money, and moves each rule towards cheaper actions until a policy keeps an allowance."""

import math

import numpy as np
from msgspec.structs import replace

from spdstream.data.batch import Batch
from spdstream.data.labels import Labels
from spdstream.ledger.schema import DAY
from spdstream.policy import Policy
from spdstream.policy.allowed import UNIFORM_SHARE
from spdstream.policy.snapshot import Entry
from spdstream.service.costs import expected_costs

_ABOUT = 1.2  # times an action's cost


def job_drift(per: float) -> float:
    """The seconds by which a job may come early or late, under a budget with that period."""
    return min(DAY, per / 7) / 2


class PricedRules:
    """A policy's entries as (entries, actions), with what each action costs there and how often it is allowed.

    `rows` have their costs as rewards, and fall under the entries at their `places`. They fade over `per` seconds.
    """

    def __init__(self, policy: Policy, places: np.ndarray, rows: Batch, by_default: float, per: float) -> None:
        self._entries, self._by_default = policy.snapshot.states, by_default
        labels = Labels(action for entry in self._entries for action in entry.actions)
        self._columns = [list(map(labels.find, entry.actions)) for entry in self._entries]
        shape, time = (len(self._entries), len(labels)), rows.time if rows.time is not None else np.zeros(len(rows))
        weight = np.exp((time - time.max()) / (2 * per)) * (places >= 0)
        action = np.array([labels.find(one) if one is not None else -1 for one in rows.action.values])[
            rows.action.codes
        ]
        self._costs = expected_costs(places, action, rows.reward, weight * (action >= 0), shape)
        recent = weight * np.exp((time - time.max()) / per)
        self._traffic = np.bincount(places.clip(0), recent, shape[0]) / (recent.sum() or 1)
        self._allowed, is_gone = np.ones(shape), np.zeros(len(labels), bool)
        if rows.offer is not None:
            lists = np.ones((len(rows.offer.values), len(labels) + 1))
            for row, offer in zip(lists, rows.offer.values, strict=True):
                if offer and offer.complete:
                    row[:] = np.isin(np.arange(len(row)), list(map(labels.find, offer.actions)))
            offered = lists[rows.offer.codes, :-1] > 0
            # An action counts from its first offer on, and is gone once it has been off offer for a whole period.
            is_gone |= ~offered[time > time.max() - per + job_drift(per)].any(axis=0)
            since = np.where(offered, time[:, None], np.inf).min(axis=0)
            self._allowed, could = np.full((2, *shape), 1e-9)
            np.add.at(self._allowed, places.clip(0), recent[:, None] * (offered & ~is_gone))
            np.add.at(could, places.clip(0), recent[:, None] * ((time[:, None] >= since) | is_gone))
            self._allowed /= could
        self._acts = np.array(list(map(policy.lookup.has_evidence, self._entries)))
        self._is_gone = is_gone
        self._scores = np.where(is_gone, -np.inf, np.nan_to_num(self._table("scores"), nan=-np.inf))

    def steered(self, allowance: float) -> tuple[tuple[Entry, ...], float, float | None]:
        """Explorers are held to the same allowance for a decision."""
        shares, cost, price = self._cheaper(np.nan_to_num(self._table("probabilities")), self._acts, allowance)
        hopeful = np.nan_to_num(self._table("optimistic"))
        uniform = float(self._traffic @ ((self._allowed * self._costs).sum(axis=1) / self._allowed.sum(axis=1)))
        left = (allowance - UNIFORM_SHARE * uniform) / (1 - UNIFORM_SHARE)
        hopeful = self._cheaper(hopeful, hopeful.any(axis=1), left)[0]
        ranks = self._ranks(shares, self._dearest_price if price is None else price)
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
        return tuple(entries), cost, price and float(f"{price:.2g}")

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

    def _ranks(self, shares: np.ndarray, price: float) -> np.ndarray:
        """The money of a barred action is free for another that costs about as much, such as the next creative."""
        paid_for = _ABOUT * np.where(shares > 0, self._costs, 0).max(axis=1, keepdims=True)
        return self._scores - price * self._costs * (self._costs > paid_for)

    def _cost(self, shares: np.ndarray, acts: np.ndarray, price: float) -> float:
        """A barred action's share goes to the best that is allowed. Where a rule does not act, the default is taken."""
        order = np.argsort(-self._ranks(shares, price), axis=1)
        allowed, costs = (np.take_along_axis(table, order, axis=1) for table in (self._allowed, self._costs))
        # Lists are mostly nested, as where a cap bars many actions at once, so a later action adds only its excess.
        taken = np.diff(np.maximum.accumulate(allowed, axis=1), axis=1, prepend=0)
        instead = (
            taken[:, None, :]
            * (np.maximum.accumulate(allowed, axis=1)[:, None, :] > self._allowed[:, :, None])
            * costs[:, None, :]
        ).sum(axis=2)
        own = (shares * (self._allowed * self._costs + instead)).sum(axis=1)
        return float(self._traffic @ np.where(acts, own, self._by_default))

    def _cheaper(
        self, shares: np.ndarray, acts: np.ndarray, allowance: float
    ) -> tuple[np.ndarray, float, float | None]:
        if (cost := self._cost(shares, acts, 0.0)) <= allowance:
            return shares, cost, 0.0
        shares = self._without_the_gone(shares)
        low, high = 0.0, self._dearest_price
        if (least := self._cost(cheapest := self._at(shares, high), acts, high)) > allowance:
            return cheapest, least, None
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self._cost(self._at(shares, middle), acts, middle) > allowance else (low, middle)
            )
        dear, cheap = self._at(shares, low) if low else shares, self._at(shares, high)
        most, least = self._cost(dear, acts, high), self._cost(cheap, acts, high)
        part = min((allowance - least) / (most - least), 1.0) if most > least else 0.0
        return part * dear + (1 - part) * cheap, part * most + (1 - part) * least, high

    def _without_the_gone(self, shares: np.ndarray) -> np.ndarray:
        """Their shares go to the best that is left. They have no scores, by which a price could tell rules apart."""
        gone = shares * self._is_gone * np.isfinite(self._scores).any(axis=1, keepdims=True)
        return shares - gone + gone.sum(axis=1, keepdims=True) * np.eye(shares.shape[1])[self._scores.argmax(axis=1)]

    def _at(self, shares: np.ndarray, price: float) -> np.ndarray:
        """Each action's share goes to the best cheaper one, if that is better at this price."""
        priced, moved = self._scores - price * self._costs, np.zeros(shares.shape)
        for action in np.flatnonzero(shares.any(axis=0)).tolist():
            rivals = np.where(self._costs < self._costs[:, [action]], priced, -np.inf)
            target = np.where(rivals.max(axis=1) > priced[:, action], rivals.argmax(axis=1), action)
            np.add.at(moved, (np.arange(len(shares)), target), shares[:, action])
        return moved
