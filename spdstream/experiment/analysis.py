"""Measures the learned arm against the control. It needs no model.

The lift is the difference in mean total reward per unit since it entered. Units are compared within strata that entered
under the same shares, after adjusting for their value and time at entry. The interval is Robbins's normal-mixture
confidence sequence, so it holds however often it is read.
"""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from spdstream.data.arrays import grown
from spdstream.deciding.arms import ARMS, arm_at, point_of, unit_text
from spdstream.deciding.records import Exposures, Outcomes
from spdstream.policy.snapshot import Rollout, timestamp
from spdstream.runtime.storage import Tree

MOST_UNITS = 2_000_000
_RISK = 0.05
_LEAST_UNITS, _LEAST_EARNERS = 30, 20
_HELD_UNITS, _HELD_OF_A_UNIT = 200_000, 1000
_CURVE_UNITS, _AGES = 50_000, 2.0 ** np.arange(31)  # seconds since entry
_WRONG_SIZE = 5.0  # standard errors
_UNIT = np.dtype(
    [
        ("arm", "i1"),
        ("stayed", "?"),
        ("stratum", "i4"),
        ("point", "f8"),
        ("entered", "f8"),
        ("value", "f8"),
        ("total", "f8"),
    ]
)


class _Difference(NamedTuple):
    lift: float
    error: float
    units: int


class Experiment:
    """A unit whose arm a change of shares would move leaves the comparison, whether or not it is seen again. Only its
    hash decides that, so those that stay are still a random sample. With no learned or no control arm left, the
    result stands as it was, and a later rollout begins a new experiment.
    """

    def __init__(self, rollout: Rollout) -> None:
        self._rollout = rollout
        self._begin()

    def _begin(self) -> None:
        self._numbers: dict[int, int] = {}  # by the unit's key
        self._strata: dict[tuple[float, float, bool], int] = {}
        self._units, self._by_age = np.zeros(0, _UNIT), np.zeros((0, len(_AGES) + 1), np.float32)
        self._held: dict[int, list[tuple[float, float]]] = {}  # outcomes from before their unit's first decision
        self._tuning: dict[str, float] = {}
        self._clock = 0.0
        self.result: dict[str, Any] = {"began_at": timestamp(), "ended_at": None}
        self.look()

    @property
    def begun(self) -> bool:
        return bool(self._numbers) or self.result["ended_at"] is not None

    def observe(self, entered: Sequence[Exposures], earned: Outcomes | None) -> None:
        if self.result["ended_at"] is None:
            for part in entered:
                if len(part.keys):
                    self._enter(part)
            if earned and len(earned.keys):
                self._earn(earned)

    def follow(self, rollout: Rollout) -> None:
        """Take note of new shares."""
        was, self._rollout = self._rollout, rollout
        if (rollout.learned, rollout.explorers, rollout.salt) == (was.learned, was.explorers, was.salt):
            return
        if not (rollout.learned > 0 and rollout.learned + rollout.explorers < 1):
            if self._numbers and self.result["ended_at"] is None:
                self.result = self.look() | {"ended_at": timestamp()}
        elif self.result["ended_at"] is not None or rollout.salt != was.salt:
            self._begin()
        else:
            units = self._units[: len(self._numbers)]
            arms = [ARMS.index(arm_at(point, rollout)) for point in units["point"].tolist()]
            units["stayed"] &= np.isnan(units["point"]) | (units["arm"] == arms)

    def look(self) -> dict[str, Any]:
        """Bring `result` up to date."""
        if self.result["ended_at"] is not None:
            return self.result
        enrolled = self._units[: len(self._numbers)]
        units = enrolled[enrolled["stayed"]]
        sizes = dict(zip(ARMS, np.bincount(units["arm"], minlength=3).tolist(), strict=True))
        result = self.result | {
            "units": sizes,
            "moved": len(enrolled) - len(units),
            "wrong_sizes": self._sample_ratio_mismatch(enrolled),
        }
        for arm, name in ((1, "lift"), (2, "explorers_lift")):
            found = _difference(units, units["total"], arm)
            margin = found and self._margin(name, found)
            bounds = (found.lift, found.lift - margin, found.lift + margin) if found and margin else (None,) * 3
            result |= dict(zip((name, f"{name}_low", f"{name}_high"), bounds, strict=True))
            if arm == 1:
                result["information"] = (found.error * found.units) ** 2 if found else 0.0
        needed = f"it takes {_LEAST_UNITS} units in both arms, and {_LEAST_EARNERS} with a reward"
        self.result = result | {"problem": None if result["lift"] is not None else needed, "by_age": self._curve()}
        return self.result

    def dump(self) -> Tree:
        size = len(self._numbers)
        rest = [list(self._strata), self._held, self._tuning, self._clock, self.result, self._rollout]
        return {
            "keys": np.fromiter(self._numbers, np.int64, size),
            "units": self._units[:size],
            "by_age": self._by_age[:size],
            "rest": msgspec.json.encode(rest),
        }

    def restore(self, tree: Tree) -> None:
        shape = tuple[
            list[tuple[float, float, bool]], dict[int, list[tuple[float, float]]], dict[str, float],
            float, dict[str, Any], Rollout
        ]  # fmt: skip
        strata, self._held, self._tuning, self._clock, self.result, self._rollout = msgspec.json.decode(
            tree["rest"], type=shape
        )
        self._numbers = {key: number for number, key in enumerate(tree["keys"].tolist())}
        self._strata = {stratum: number for number, stratum in enumerate(strata)}
        self._units, self._by_age = tree["units"].copy(), tree["by_age"].copy()

    def _entered_at(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's number and when it entered, or −1 and never."""
        numbers = np.fromiter(map(self._numbers.get, keys.tolist(), repeat(-1)), np.int64, len(keys))
        times = np.full(len(keys), np.inf)
        times[numbers >= 0] = self._units["entered"][numbers[numbers >= 0]]
        return numbers, times

    def _enter(self, entered: Exposures) -> None:
        """A unit enters with its earliest decision."""
        self._clock, rollout = max(self._clock, float(entered.time.max())), self._rollout
        rows = np.flatnonzero(entered.time < self._entered_at(entered.keys)[1])
        rows = rows[np.argsort(entered.time[rows], kind="stable")]
        first = entered.only(np.sort(rows[np.unique(entered.keys[rows], return_index=True)[1]]))
        wanted = min(len(self._numbers) + len(first.keys), MOST_UNITS)
        if wanted > len(self._units):
            self._units = grown(self._units, min(2 * wanted, MOST_UNITS))
            self._by_age = grown(self._by_age, min(len(self._units), _CURVE_UNITS))
        held = []
        for unit, key, time, arm, shares, value in zip(*(column.tolist() for column in first[:6]), strict=True):
            if key not in self._numbers and len(self._numbers) >= MOST_UNITS:
                continue
            number, valued = self._numbers.setdefault(key, len(self._numbers)), not math.isnan(value)
            # A record with no shares was placed in its arm by someone else's hash.
            point = point_of(rollout.salt, unit_text(unit)) if shares else math.nan
            learned, explorers = shares or (-1.0, -1.0)
            stratum = self._strata.setdefault((learned, explorers, valued), len(self._strata))
            stayed = not shares or arm_at(point, rollout) == ARMS[arm]
            self._units[number] = (
                arm,
                stayed,
                stratum,
                point,
                time,
                value if valued else 0,
                self._units["total"][number],
            )
            held += [(key, *outcome) for outcome in self._held.pop(key, ())]
        if held:
            self._earn(Outcomes._make(map(np.array, zip(*held, strict=True))))

    def _earn(self, earned: Outcomes) -> None:
        numbers, entered = self._entered_at(earned.keys)
        early = earned.time < entered
        for key, time, reward in zip(*(column[early][-_HELD_UNITS:].tolist() for column in earned), strict=True):
            if len(held := self._held.setdefault(key, [])) < _HELD_OF_A_UNIT:
                held.append((time, reward))
        if len(self._held) > _HELD_UNITS:
            self._held = dict(list(self._held.items())[-_HELD_UNITS // 2 :])
        numbers, rewards, ages = numbers[~early], earned.reward[~early], (earned.time - entered)[~early]
        np.add.at(self._units["total"], numbers, rewards)
        curve = numbers < _CURVE_UNITS
        np.add.at(
            self._by_age,
            (numbers[curve], np.frexp(ages[curve])[1].clip(0, len(_AGES))),
            rewards[curve].astype(np.float32),
        )

    def _margin(self, name: str, found: _Difference) -> float:
        """A sum with variance V stays within √((V + ρ) log((V + ρ) / (ρ α²))) for ever, but for a chance α."""
        variance = (found.error * found.units) ** 2
        tuning = self._tuning.setdefault(name, 2 * variance)
        ratio = max(variance / tuning, 0.5)
        return found.error * math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / _RISK**2))

    def _sample_ratio_mismatch(self, units: np.ndarray) -> bool:
        shares = np.array([key[:2] for key in self._strata]).reshape(-1, 2)[units["stratum"]]
        placed = shares[:, 0] >= 0
        for arm, chance in ((1, np.minimum(shares[placed, 0], 1 - shares[placed, 1])), (2, shares[placed, 1])):
            surplus = np.count_nonzero(units["arm"][placed] == arm) - chance.sum()
            if abs(surplus) > _WRONG_SIZE * math.sqrt(chance @ (1 - chance)) + 3:
                return True
        return False

    def _curve(self) -> list[dict[str, float]]:
        """The lift among units that have reached each age. A policy that invests looks worse at first."""
        units = self._units[: min(len(self._numbers), _CURVE_UNITS)]
        earned, curve = self._by_age[: len(units)].cumsum(axis=1, dtype=float), []
        for place in np.flatnonzero(self._by_age[: len(units), :-1].any(axis=0)).tolist():
            old = units["stayed"] & (self._clock - units["entered"] >= _AGES[place])
            if found := _difference(units[old], earned[old, place], 1):
                curve.append({"seconds": float(_AGES[place]), "lift": found.lift, "error": found.error})
        return curve


def _difference(units: np.ndarray, totals: np.ndarray, arm: int) -> _Difference | None:
    """Of `arm` less the control, or None while there is too little to go by."""
    parts, compared = [], (units["arm"] == 0) | (units["arm"] == arm)
    for stratum in np.unique(units["stratum"]).tolist():
        rows = np.flatnonzero(compared & (units["stratum"] == stratum))
        treated = units["arm"][rows] == arm
        if (sizes := np.array([treated.sum(), (~treated).sum()])).min() >= 5:
            left = _adjusted(totals[rows], units[rows])
            spreads = np.array([left[treated].var(ddof=1), left[~treated].var(ddof=1)])
            # A small arm may not have met a rare large reward yet, so it is taken to vary as much as both do.
            variance = max(spreads @ (1 / sizes), np.average(spreads, weights=sizes) * (1 / sizes).sum())
            parts.append(
                (left[treated].mean() - left[~treated].mean(), variance, *sizes, np.count_nonzero(totals[rows]))
            )
    lifts, variances, treated_units, control_units, earners = np.array(parts).reshape(-1, 5).T
    if min(treated_units.sum(), control_units.sum()) < _LEAST_UNITS or earners.sum() < _LEAST_EARNERS:
        return None
    size = (treated_units + control_units).sum()
    weights = (treated_units + control_units) / size
    error = max(math.sqrt(weights**2 @ variances), 1e-9 * float(np.abs(totals).max()))
    return _Difference(float(weights @ lifts), error, int(size))


def _adjusted(totals: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Less what the value and the time at entry explain. Neither can depend on the arm."""
    if len(totals) < 200:
        return totals
    order = np.searchsorted(np.sort(units["entered"]), units["entered"]) / len(units)
    value = units["value"].clip(*np.quantile(units["value"], [0.01, 0.99]))
    known = np.column_stack([order, value, order * value])
    known -= known.mean(axis=0)
    return totals - known @ np.linalg.lstsq(known, totals - totals.mean())[0]
