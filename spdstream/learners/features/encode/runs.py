"""Groups a unit's consecutive steps into runs, which a sample keeps or drops whole.

Where a row has a step number or a time to its next state, its run depends on that row alone, so neither the order of
arrival nor a restart can change it. Other rows are counted as they come.
"""

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.runtime.compiled import kernel

_STEPS = 64  # in a run of numbered steps
_MOST_STEPS = 640  # in a run by time
_FEWEST_RUNS = 200  # in a full sample, so that a small one has shorter runs
_SLOW_GAP = 18_000.0  # seconds. All gaps above five hours have the longest span, and usual paces lie inside a level
_LEVEL = 32  # the ratio of one span to the next
COUNTERS = 1 << 16
_OWN_BITS = np.uint64(2**32 - 1)


def drawn_by_run(log: Dataset, bits: np.ndarray, seed: int, sample_size: int, counts: np.ndarray) -> np.ndarray:
    """Random `bits` by row, with the upper half shared within each run. A row that belongs to none keeps its own.

    `counts` are the rows so far of the units that hash to each place. Units that share a place get shorter runs.
    """
    if log.unit is None:
        return bits
    owner, most_steps = log.owner, max(sample_size // _FEWEST_RUNS, 1)
    unit = mixed(mixed(owner.astype(np.uint64)) ^ np.uint64(seed))
    place, level = _places(log, most_steps)
    is_untimed = True if log.elapsed is None or log.time is None else np.isnan(log.time)
    if len(unplaced := np.flatnonzero(np.isnan(place) & is_untimed)):
        counted = np.empty(len(unplaced))
        _count((unit[unplaced] % np.uint64(len(counts))).astype(np.int64), counts, counted)
        place[unplaced], level[unplaced] = counted / min(_STEPS, most_steps), 2.0
    run = np.floor(place + unit / 2.0**64)  # each unit's runs begin at times of its own
    shared = mixed(mixed(unit ^ (run + 0.0).view(np.uint64)) ^ (level + 0.0).view(np.uint64))
    return np.where(np.isfinite(run) & (owner != 0), shared & ~_OWN_BITS | bits & _OWN_BITS, bits)


@kernel
def _count(places: np.ndarray, counts: np.ndarray, counted: np.ndarray) -> None:
    for row, place in enumerate(places):
        counted[row] = counts[place]
        counts[place] += 1


def _places(log: Dataset, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each row lies, in runs, or NaN; and which span those runs have.

    Rows that follow each other quickly get a shorter span, so that no busy unit can fill the sample with one run.
    """
    unknown = np.full(len(log), np.nan)
    time, elapsed, step = (unknown if column is None else column for column in (log.time, log.elapsed, log.step))
    gap = np.where(elapsed > 0, elapsed, np.nan)
    level = np.floor(np.log(gap / _SLOW_GAP) / np.log(_LEVEL)).clip(-8, 0)
    by_time = time / (min(_MOST_STEPS, most_steps) * _SLOW_GAP * _LEVEL**level)
    is_numbered = ~np.isnan(step)
    return np.where(is_numbered, step / min(_STEPS, most_steps), by_time), np.where(is_numbered, 1.0, level)
