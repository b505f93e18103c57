"""Inverse propensity weights for a table, so that each pair's rows stand for all the rows of its state."""

import numpy as np

from spdstream.runtime.storage import StateDict

# A row weighs w = scale / p. Over a pair's rows, `excess` sums w − 1, and `square_excess` sums w² − w.
_PAIR = np.dtype([("key", "i8"), ("scale", "f8"), ("excess", "f8"), ("square_excess", "f8")])


def pair_keys(state: np.ndarray, action: np.ndarray) -> np.ndarray:
    return state.astype(np.int64) << 32 | action


class Weighting:
    """A pair's first rows fix its scale, so that they weigh 1 on average, as a row without a probability does.

    The sums fade as the counts do, and `now` is always the number of transitions so far.
    """

    def __init__(self, half_life: float, stored: StateDict | None = None) -> None:
        self._half_life = half_life or np.inf
        self._now = stored["now"] if stored else 0
        self._pairs = np.zeros(len(stored["key"]) if stored else 0, _PAIR)
        for name in (_PAIR.names or ()) if stored else ():
            self._pairs[name] = stored[name]  # type: ignore[index]

    def weights(self, keys: np.ndarray, probability: np.ndarray, times: np.ndarray, now: int) -> np.ndarray:
        """For rows that are about to be counted."""
        known, weights = ~np.isnan(probability), np.ones(len(keys))
        distinct, codes = np.unique(keys[known], return_inverse=True)
        inverse, times = 1 / probability[known], times[known]
        places = self._places(distinct, np.bincount(codes, times) / np.bincount(codes, times * inverse), now)
        weights[known] = own = self._pairs["scale"][places][codes] * inverse
        self._pairs["excess"][places] += np.bincount(codes, times * (own - 1))
        self._pairs["square_excess"][places] += np.bincount(codes, times * own * (own - 1))
        return weights

    def rows(self, keys: np.ndarray, weight: np.ndarray, now: int) -> tuple[np.ndarray, np.ndarray]:
        """For pairs of this total `weight`: their numbers of rows, and Kish's design effect on their variances."""
        if not len(self._pairs):
            return weight, np.ones(len(weight))
        found = self._pairs[np.searchsorted(self._pairs["key"], keys).clip(max=len(self._pairs) - 1)]
        share = (found["key"] == keys) * self._faded(now)
        rows = np.maximum((weight - share * found["excess"]).round(6), 1e-6 * weight)
        rows = np.where(share > 0, rows, weight)
        return rows, np.maximum(rows / weight * (1 + share * found["square_excess"] / weight), 1)

    def merge(self, other: "Weighting", states: np.ndarray, actions: np.ndarray, now: int, their_now: int) -> None:
        """`states` and `actions` give the other's numbers here. Merging ages nothing."""
        theirs, share = other._pairs.copy(), other._faded(their_now)
        places = self._places(
            pair_keys(states[theirs["key"] >> 32], actions[theirs["key"] % 2**32]), theirs["scale"], now
        )
        for name in ("excess", "square_excess"):
            self._pairs[name][places] += share * theirs[name]
        self._now = now + their_now

    def dump(self) -> StateDict:
        return {name: self._pairs[name].copy() for name in _PAIR.names or ()} | {"now": self._now}

    def _faded(self, now: int) -> float:
        return 0.5 ** ((now - self._now) / self._half_life)

    def _places(self, keys: np.ndarray, scales: np.ndarray, now: int) -> np.ndarray:
        """It takes in the new ones among these distinct keys, and brings the sums up to `now`."""
        for name in ("excess", "square_excess"):
            self._pairs[name] *= self._faded(now)
        self._now = now
        if (is_new := ~np.isin(keys, self._pairs["key"])).any():
            new = np.zeros(np.count_nonzero(is_new), _PAIR)
            new["key"], new["scale"] = keys[is_new], scales[is_new]
            self._pairs = np.sort(np.concatenate([self._pairs, new]), order="key")
        return np.searchsorted(self._pairs["key"], keys)
