"""The second fit, which reads each unit's past, and the policies that are made from it."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from spdstream.data.arrays import grown
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.distil.allocation import TreeSettings
from spdstream.learners.features.distil.distilling import distil
from spdstream.learners.features.distil.entries import without_pooled
from spdstream.learners.features.distil.fence import Fence, unfenced
from spdstream.learners.features.distil.mixing import Mixer
from spdstream.learners.features.distil.planning import planned
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.memory import advanced, barring, with_past, without_past
from spdstream.learners.features.encode.sample import random_order
from spdstream.learners.features.encode.sequences import is_skipped, sequences
from spdstream.learners.features.encode.summaries import memory_for
from spdstream.learners.features.estimate.fitted import FittedModel, Progress
from spdstream.learners.features.estimate.hidden import misses_the_past
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.online.sample_fit import fit_sample
from spdstream.learners.snapshots import new_policy
from spdstream.policy import Policy
from spdstream.policy.memory import PAST, past_names, size_of
from spdstream.policy.snapshot import RULES_FORMAT, Cap, Memory, Tree

_MOST_UNITS = 250_000  # whose pasts the steps keep. Beyond that all begin anew


class Recollection:
    """A `fit` on states with their pasts. It keeps each unit's sums, from the `sample` on, for the rows to come."""

    def __init__(self, memory: Memory, fit: FittedModel, sample: Dataset) -> None:
        self.memory, self.fit = memory, fit
        self._slots: dict[int, int] = {}
        self._sums = np.zeros((0, size_of(memory)))
        self._latest = np.zeros((0, 2))  # by slot: its last row's time, and the time from there to its next state
        self.with_past(sample)

    @classmethod
    def of(
        cls,
        sample: Dataset,
        memory: Memory,
        objective: Objective,
        config: FitConfig,
        progress: Progress,
        earlier: "Recollection | None" = None,
    ) -> "Recollection | None":
        """None if the actions follow from the fields and the past together."""
        before = earlier.fit if earlier and earlier.memory == memory else None
        bars = None
        if memory.caps:
            # The log seldom shows a long rest, so the value of one would be a guess. Its own mix is well known.
            taken = np.bincount(sample.action, sample.weight, len(sample.actions))
            objective = objective._replace(mix=(taken / taken.sum()).astype(np.float32))
            bars, config = barring(memory, sample.actions), dataclasses.replace(config, own_floor=True)
        fit = fit_sample(remembered(sample, memory)[0], objective, config, progress, before, bars)
        return cls(memory, fit, sample) if fit.model else None

    def with_past(self, rows: Dataset) -> Dataset:
        """Those of the rows that name their unit, and come after what it has been given of that unit.

        A unit whose latest steps it has missed begins anew, as a run in the sample does.
        """
        rows = rows[rows.owner != 0]
        slots, times = self._slots_of(rows.owner), np.full(len(rows), np.nan) if rows.time is None else rows.time
        is_new = ~(times < self._latest[slots, 0] + np.nan_to_num(self._latest[slots, 1]) / 2)
        rows, slots, times = rows[is_new], slots[is_new], times[is_new]
        found, (before, until_next) = sequences(rows), self._latest[slots].T
        is_first = np.diff(rows.owner[found.order], prepend=0) != 0
        goes_on = is_first & ~is_skipped(times - before, until_next)[found.order]
        result = advanced(rows, found._replace(begins=found.begins & ~goes_on), self.memory, self._sums, slots)
        last = found.order[np.roll(is_first, -1)]
        self._sums[slots[last[rows.done[last]]]] = 0
        self._latest[slots[last]] = np.column_stack([times, found.elapsed])[last]
        return result

    def _slots_of(self, owners: np.ndarray) -> np.ndarray:
        units, places = np.unique(owners, return_inverse=True)
        if len(self._slots) + len(units) > _MOST_UNITS:
            self._slots, self._sums, self._latest = {}, self._sums[:0], self._latest[:0]
        slots = np.array([self._slots.setdefault(unit, len(self._slots)) for unit in units.tolist()], np.int64)
        if len(self._slots) > len(self._sums):
            self._sums = grown(self._sums, 2 * len(self._slots))
            self._latest = np.vstack([self._latest, np.full((len(self._sums) - len(self._latest), 2), np.nan)])
        return slots[places]


def memory_if_hidden(
    fit: FittedModel, sample: Dataset, earlier: Memory | None, caps: tuple[Cap, ...], was_found: bool = False
) -> Memory | None:
    """What to remember, if the fit misses something that the past shows, or if there are caps.

    The `earlier` choice stays if it is alike. What `was_found` takes weaker signs to stay: a policy that allows for it
    makes them fainter.
    """
    found = sequences(sample)
    memory = memory_for(sample, found, fit.objective.discounting, fit.config, caps)
    if memory is None or fit.model is None:
        return None
    if earlier and replace(memory, reward=earlier.reward, gap=earlier.gap) == earlier:
        memory = earlier
    if memory.caps:
        return memory
    tested = with_past(sample, found, memory)[random_order(sample)[: fit.config.hidden_rows]]
    # The test takes no weights, so endings that count for less are thinned.
    tested = tested[~tested.done | (np.linspace(0, 1, len(tested)) * np.median(tested.weight) <= tested.weight)]
    names, rows = past_names(memory), fit.rows(without_past(tested))
    past, config = tested.state.under(names).cells, _lenient(fit.config) if was_found else fit.config
    return memory if misses_the_past(fit.model, rows, past, names, fit.objective, config) else None


def _lenient(config: FitConfig) -> FitConfig:
    bars = {name: config.hidden_stays * getattr(config, name) for name in ("hidden_effect", "hidden_share")}
    return dataclasses.replace(config, hidden_z=config.hidden_z_stays * config.hidden_z, **bars)


def remembered(sample: Dataset, memory: Memory) -> tuple[Dataset, np.ndarray]:
    """The rows with their pasts, in random order, and that order."""
    order = random_order(sample)
    return with_past(sample, sequences(sample), memory)[order], order


def mixed_parts(
    memory: Memory,
    fit: FittedModel,
    log: Dataset,
    settings: TreeSettings,
    progress: Progress,
    served: Policy | None,
    rival: np.ndarray,
) -> tuple[dict[str, Any] | None, Memory]:
    """The mix as a snapshot's parts, and what the snapshot says of its memory. The log is `remembered`.

    The `rival` is the policy that was fitted on the fields alone, as (rows, actions). If even this fit finds that one
    better or sufficient, there are no parts. Nor are there under caps, which no mix can keep.
    """
    tick = partial(progress, 0.95)
    fence, last = Fence.of(fit, settings.max_rules), served.remembering if served else None
    within = dataclasses.replace(settings, max_rules=settings.max_rules - fence.rules)
    last = unfenced(last) if last is not None and last.lookup.fields == list(log.state.names) else None

    def with_rules(inner: dict[str, Any]) -> Memory:
        about = {"features": list(log.state.names), "with_missing": _lacking(log)} | fence.described(inner)
        fenced = without_pooled(fence.around(inner, log, settings.explore, settings.actions))
        return replace(memory, policy=Tree(about, fenced["states"], fenced["splits"], fenced["importance"]))

    if memory.caps:
        return None, with_rules(distil(fit, log, within, progress, last, plan=planned(fit, memory, log, tick)))
    mixer = Mixer(fit, log, settings, tick)
    parts = mixer.parts(served.snapshot if served and served.snapshot.memory else None)
    judged, of_the_rival = mixer.judged(parts), mixer.judged_by_row(rival)
    inner = distil(fit, log, within, progress, last, new_policy(RULES_FORMAT, 0, {}, None, **parts))
    remembering = mixer.judged(inner)
    is_beaten = mixer.is_better(of_the_rival, judged) or mixer.suffices(of_the_rival, remembering)
    judged = of_the_rival if is_beaten else judged
    adds, error = remembering.value - judged.value, mixer.system.error(remembering, judged)
    memory = replace(memory, adds=(float(f"{adds * fit.scale:.2g}"), float(f"{error * fit.scale:.2g}")))
    reads_the_past = any(split.field.startswith(PAST) for split in inner["splits"])
    return None if is_beaten else parts, with_rules(inner) if settings.memory and reads_the_past else memory


def _lacking(log: Dataset) -> list[str]:
    return [name for name in log.state.names if np.isnan(log.state.column(name)).any()]
