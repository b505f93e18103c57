"""Notices when the system stops behaving as the counts say."""

from collections import deque
from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np

from spdstream.data.arrays import grown
from spdstream.data.batch import Batch

_ROWS_PER_BATCH = 4096
_BLOCK = 32
_CLIP = 3.0


class DriftWatch:
    """After a change some pairs earn more and others less, so the mean prediction error stays near 0. But
    successive errors of one pair then agree in sign. ADWIN watches their product, whose mean is otherwise 0.
    """

    def __init__(self, prediction_errors: Callable[[Any], tuple[np.ndarray, np.ndarray]]) -> None:
        from river.drift import ADWIN  # only here, as it loads scipy.stats

        self._prediction_errors = prediction_errors
        self._detector = ADWIN(clock=4)
        self._latest: deque[float] = deque(maxlen=16)
        self._last_error = np.zeros(0)
        self._products = np.zeros(0)

    def observe(self, batch: Batch) -> bool:
        """Whether the system has changed. Call this before the batch is learned."""
        if batch.transitions != len(batch):  # weighted rows are split by outcome, so they are no random draws
            return False
        if len(batch) > _ROWS_PER_BATCH:
            batch = batch[np.linspace(0, len(batch) - 1, _ROWS_PER_BATCH).astype(np.int64)]
        pairs, errors = self._prediction_errors(batch)
        if not len(pairs):
            return False
        products = np.append(self._products, self._with_previous(pairs, errors.clip(-_CLIP, _CLIP)))
        whole = len(products) // _BLOCK * _BLOCK
        self._products = products[whole:]
        changed = False
        for mean in products[:whole].reshape(-1, _BLOCK).mean(axis=1).tolist():
            usual = self._detector.estimation
            self._latest.append(mean)
            self._detector.update(mean)
            # The product also falls, as the learner catches up.
            changed |= self._detector.drift_detected and fmean(self._latest) > usual
        return changed

    def _with_previous(self, pairs: np.ndarray, errors: np.ndarray) -> np.ndarray:
        if pairs.max() >= len(self._last_error):
            self._last_error = grown(self._last_error, 2 * int(pairs.max()) + 1)
        order = np.argsort(pairs, kind="stable")
        pairs, errors = pairs[order], errors[order]
        first = np.append(True, pairs[1:] != pairs[:-1])
        previous = np.where(first, self._last_error[pairs], np.roll(errors, 1))
        last = np.roll(first, -1)
        self._last_error[pairs[last]] = errors[last]
        products = np.empty(len(order))
        products[order] = errors * previous
        return products
