"""Keeps a fit current: a step for every row, and a refit in the background when the data has grown or changed."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from msgspec.json import decode, encode

from spdstream.data.labels import Label, label_key
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.chunks import CHUNK
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.near_ties import without_near_ties
from spdstream.learners.features.encode.sample import Sample, shuffled
from spdstream.learners.features.estimate.fitted import Diverged, FittedModel, Progress
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.online.recollection import Recollection, memory_if_hidden
from spdstream.learners.features.online.sample_fit import fit_sample
from spdstream.learners.features.online.steps import stepped
from spdstream.policy.snapshot import Cap, Memory
from spdstream.runtime.background import Job
from spdstream.runtime.records import dumped, restored
from spdstream.runtime.storage import StateDict

log = logging.getLogger(__name__)

_BACKLOG_CELLS = 8_000_000
_LONGEST_DELAY = 15.0  # seconds for which a flood may put off a refit, which takes about as long
_MOST_STRANGERS = 5000  # rows; a new action is worth most while it is new


class Refitter:
    """Rows that arrive during a refit wait in a bounded backlog, and are worked off a little at a time afterwards.

    When the backlog overflows, a `patient` learner waits for the refit. Otherwise its oldest rows count only through
    the sample. Until the time `flooded_until`, reading goes first. `fitted_at` is the number of rows that had been seen
    when the latest refit began, and the fit speaks for the first `learned`.
    """

    def __init__(
        self, sample: Sample, aims: Callable[[tuple[Label, ...]], Objective], half_life: float | None, config: FitConfig
    ) -> None:
        self._config = config
        self._sample, self._aims, self._half_life = sample, aims, half_life or math.inf
        self.fit: FittedModel | None = None
        self.patient = True
        self.serves_memory = False  # whether a live system's policy allows for hidden state
        self.caps: tuple[Cap, ...] = ()
        self.trouble: str | None = None
        self.fitted_at = self.adopted_at = self.adoptions = self.learned = 0
        self.flooded_until = 0.0
        self._due_since = math.inf
        self.recollection: Recollection | None = None
        self.job: Job[tuple[FittedModel, Recollection | None]] | None = None
        self._backlog: deque[Dataset] = deque()
        self._backlog_cells = 0
        self._strangers = 0  # rows with an action or a field that the fit does not know
        self._known: set[object] = set()
        self._surprise = 1.0

    def add(self, rows: Dataset) -> None:
        """Rows that the sample has just been given."""
        if not {*map(label_key, rows.actions), *((name,) for name in rows.state.names)} <= self._known:
            self._strangers += len(rows)
        self._backlog.append(rows)
        self._backlog_cells += _cells(rows)
        self._advance(2 * len(rows) + CHUNK)
        while self._backlog_cells > _BACKLOG_CELLS:
            if self.patient:
                self.catch_up()
            else:
                self._backlog_cells -= _cells(self._backlog.popleft())

    def catch_up(self, progress: Progress = lambda share: None) -> None:
        """Wait for the refits that are due, and step on every row."""
        self._advance(math.inf)
        while self.job is not None:
            while not self.job.finished(0.1):
                progress(self.job.progress)
            self._advance(math.inf)

    def settle(self, progress: Progress) -> None:
        """Like `catch_up`, but while the sample holds every row, fit exactly those, whatever came before."""
        if not self._sample.full and self.fitted_at != self._sample.seen:
            self._begin()
        self.catch_up(progress)

    def start_over(self) -> None:
        """Steps have spoilt the weights, so refit without them, and without waiting for more rows."""
        if self.job is None and self.fitted_at != self._sample.seen:
            self._surprise = math.inf
            self._begin()

    def poll(self) -> None:
        """Take over a finished refit, and work off some of the backlog, without waiting."""
        self._advance(8 * CHUNK)

    @property
    def waiting(self) -> int:
        """The rows that have not moved the weights yet."""
        return sum(map(len, self._backlog))

    @property
    def behind(self) -> bool:
        return self.job is not None or bool(self._backlog)

    def dump(self) -> StateDict:
        # A refit under way is not stored, and so falls due again.
        recollection = self.recollection
        return {
            "fit": _dumped_fit(self.fit),
            "with_past": recollection and {"fit": _dumped_fit(recollection.fit), "memory": encode(recollection.memory)},
            "fitted_at": self.adopted_at,
            "caps": [cap.name for cap in self.caps],
        }

    def restore(self, tree: StateDict, same_aims: bool) -> None:
        if self.job is not None:
            self.job.call_off()
        self.job, self._backlog_cells = None, 0
        self._backlog.clear()
        self.fit = _restored_fit(tree["fit"], self._config) if same_aims else None
        self.fitted_at = self.adopted_at = tree["fitted_at"] if self.fit else 0
        self.learned, self.recollection = self._sample.seen if self._sample.full else self.adopted_at, None
        if self.fit and (stored := tree.get("with_past")) and (fit := _restored_fit(stored["fit"], self._config)):
            self.recollection = Recollection(decode(stored["memory"], type=Memory), fit, self._sample.log())
        is_untested = "with_past" not in tree or tree.get("caps", []) != [cap.name for cap in self.caps]
        if self.fit and is_untested and self._sample.log().unit is not None:
            self.fitted_at = 0
        if self.fit:
            self._known = {*map(label_key, self.fit.actions), *((name,) for name in self._sample.log().state.names)}

    def _due(self) -> bool:
        since = self._sample.seen - self.fitted_at
        if not since:
            return False
        # Once the model holds more than the sample, a refit only renews its bases.
        grown = since >= self.fitted_at * (3 if self.fitted_at >= self._sample.capacity else 1)
        enough = since >= min(self.fitted_at, self._sample.capacity) / 4
        idle = self.fit is None or self.fit.model is None
        changed = idle or self._strangers > 0 or self._surprise > self._config.surprised or since >= self._half_life
        filled = self.fitted_at < self._sample.capacity <= self._sample.seen
        # A live policy leads to states that the bases have not met, where steps alone can go far wrong.
        live = not self.patient and not self._sample.full
        return grown or filled or (enough and (changed or live)) or self._strangers >= _MOST_STRANGERS

    def _begin(self) -> None:
        if self.job is not None:
            self.job.call_off()
        rows = self._sample.log()
        aims, earlier = self._aims(rows.actions), self.fit if self._sample.full and self._surprise < math.inf else None
        if not self._sample.full:  # the refit will learn every row
            self._backlog.clear()
            self._backlog_cells = 0
        self.fitted_at, self._due_since = self._sample.seen, math.inf
        self._strangers, self._surprise = 0, 1.0
        self._known = {*map(label_key, rows.actions), *((name,) for name in rows.state.names)}
        recalled = self.recollection if earlier else None
        self.job = Job(partial(_both_fits, rows, aims, self._config, self.caps, earlier, recalled, self.serves_memory))

    def _advance(self, most_rows: float) -> None:
        if self.job is not None and self.job.finished():
            self._adopt(self.job)
        # In a flood, a refit on a small part is not worth finishing. A service finishes it, to have something to serve.
        outgrown = self.patient and self._sample.seen >= min(8 * self.fitted_at + 1, self._sample.capacity)
        now = time.monotonic()
        is_flooded = now < self.flooded_until and most_rows < math.inf
        if outgrown and self._sample.seen and self.fitted_at < self._sample.capacity:
            self._begin()
        elif not self.job and self._due():
            self._due_since = min(self._due_since, now)
            if not is_flooded or now > self._due_since + _LONGEST_DELAY:
                self._begin()
        if self.job is None and not is_flooded:
            while self._backlog and most_rows > 0:
                most_rows -= self._step(self._sample.capped(self._next_rows()))
            self.learned = max(self.learned, self._sample.seen - self.waiting)

    def _adopt(self, job: Job[tuple[FittedModel, Recollection | None]]) -> None:
        self.job = None
        try:
            self.fit, self.recollection = job.result()
            self.trouble, self.adopted_at = None, self.fitted_at
            self.learned = max(self.learned, self.fitted_at)
            self.adoptions += 1
        except Exception as error:
            self._fail(f"a refit failed ({error or type(error).__name__})")

    def _next_rows(self) -> Dataset:
        """Few enough that one step cannot overshoot."""
        fit, parts = self.fit, []
        wanted = int(np.clip(fit.evidence * fit.model.growth / 5, 10, CHUNK)) if fit and fit.model else CHUNK
        while self._backlog and wanted:
            head = self._backlog.popleft()
            if len(head) > wanted:
                self._backlog.appendleft(head[wanted:])
            parts.append(head[:wanted])
            wanted, self._backlog_cells = wanted - len(parts[-1]), self._backlog_cells - _cells(parts[-1])
        return join_datasets(parts)

    def _step(self, arrived: Dataset) -> int:
        fit = self.fit
        if fit is None or fit.model is None or not len(rows := arrived.under(fit.actions)):
            return len(arrived)
        try:
            self.fit, size = self._stepped(fit, rows)
            self._surprise += min(len(rows) / 5000, 1) * (min(size, 10) - self._surprise)
            if (recollection := self.recollection) and len(known := recollection.with_past(rows)):
                recollection.fit = self._stepped(recollection.fit, known)[0]
        except Diverged:
            self._surprise = math.inf
            self._fail("a step diverged")
        return len(arrived)

    def _stepped(self, fit: FittedModel, rows: Dataset) -> tuple[FittedModel, float]:
        """With the size of the rows' errors, over the usual."""
        assert fit.model is not None
        growth = max(fit.model.growth * 0.5 ** (len(rows) / self._half_life) + len(rows) / fit.evidence, 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            moved, errors = stepped(fit, fit.rows(fit.weighed(rows)), growth)
        if not (moved.model and np.isfinite(moved.model.w).all() and np.isfinite(moved.model.theta).all()):
            raise Diverged
        return moved, float(np.abs(errors).mean()) / (fit.typical + 1e-3)

    def _fail(self, what: str) -> None:
        self.trouble = f"{what}, so the last good policy stays in place" if self.fit else what
        log.error("%s", self.trouble)


def _both_fits(
    rows: Dataset,
    aims: Objective,
    config: FitConfig,
    caps: tuple[Cap, ...],
    earlier: FittedModel | None,
    recalled: Recollection | None,
    was_hidden: bool,
    progress: Progress,
) -> tuple[FittedModel, Recollection | None]:
    """On the caller's fields, and with the units' pasts if those show hidden state."""
    rows = without_near_ties(rows)
    fit = fit_sample(shuffled(rows), aims, config, progress, earlier)
    memory = memory_if_hidden(fit, rows, recalled.memory if recalled else None, caps, was_hidden)
    if memory is None:
        return fit, None
    return fit, Recollection.of(rows, memory, aims, config, lambda share: progress(0.9), recalled)


def _dumped_fit(fit: FittedModel | None) -> StateDict | None:
    return {key: part for key, part in dumped(fit).items() if key != "config"} if fit else None


def _restored_fit(tree: StateDict | None, config: FitConfig) -> FittedModel | None:
    """None if it lacks a part that this release needs. The sample is then fitted anew."""
    try:
        fit = restored(FittedModel, tree)
    except TypeError:
        return None
    return fit and replace(fit, config=config)


def _cells(rows: Dataset) -> int:
    return len(rows) * (len(rows.state.names) + 2)
