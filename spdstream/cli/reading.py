"""Reads the logs named on a command line, with a progress bar and a tally."""

import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeRemainingColumn

from spdstream.cli import settings, wiring
from spdstream.cli.placing import OfflinePipeline
from spdstream.cli.printing import counted, shown
from spdstream.data.batch import Batch
from spdstream.data.columns import Problems
from spdstream.data.labels import printable
from spdstream.data.limits import Reason, Refused
from spdstream.forecast.checks import Doubt, doubts_about
from spdstream.forecast.losses import MOST_LOST
from spdstream.service.protocols import NO_RECORD, Joined
from spdstream_connectors.decoding.decoder import describe_choice
from spdstream_connectors.files.opening import parts_of
from spdstream_connectors.files.reader import Chunk, LogReader
from spdstream_connectors.mapping.fields import SINGLE_ROLES
from spdstream_connectors.mapping.losses import cure_for
from spdstream_connectors.stages import Stages

_EXAMPLES = 5
_UNTOLD = "and perhaps more for one action than for another, so the lift is unsafe; mend those rows"
_WHY = {
    "unstitched": "no next step followed",
    "ripening": "too recent for what follows from them to be known",
    "filtered": "--where does not hold",
    "not_an_outcome": "--outcome-where does not hold",
    "repeated": "a repeated id",
    "late": "a later decision had been taken",
    "unmatched": "an outcome with no decision before it",
    "conflict": "decisions that differ share an id",
    "unreadable": "the state or the next one cannot be read",
}


def log_paths(logs: Sequence[str]) -> list[str]:
    if not logs and sys.stdin.isatty():
        raise ValueError("name a log file, or pipe one in")
    return [part for log in logs or ["-"] for part in parts_of(log)]


@contextmanager
def readable_twice(paths: Sequence[str]) -> Iterator[list[str]]:
    """The paths, with a copy in place of each pipe."""
    with tempfile.TemporaryDirectory() as folder:
        copies = [path if os.path.isfile(path) else os.path.join(folder, str(k)) for k, path in enumerate(paths)]
        for path, copy in zip(paths, copies, strict=True):
            if copy != path:
                with (
                    nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe,
                    open(copy, "wb") as file,
                ):
                    shutil.copyfileobj(pipe, file)
        yield copies


class Piece(NamedTuple):
    """Transitions, and a function that says where in which file a record of theirs is."""

    joined: Joined
    place: Callable[[int], str]


class Reading:
    """One pass over some logs."""

    def __init__(
        self,
        given: settings.Evaluate,
        paths: Sequence[str],
        names: Sequence[str] | None = None,
        gamma: float | None = None,
        look_ahead: float | None = None,
    ) -> None:
        self._paths, self._names, self._skips = paths, names or paths, given.skip_bad_rows
        self._outcomes = [part for name in given.outcomes for part in parts_of(name)]
        self._is_one_table = bool(given.outcome_where and not given.outcomes)
        self.fields, limits = wiring.fields(given, gamma, look_ahead), wiring.limits(given)
        self.reader = LogReader(self.fields, limits, wiring.file_options(given))
        self.stages = Stages(self.fields, limits, whole_log=True, ledger=True)
        self._pipeline = OfflinePipeline(self.stages)
        self.transitions = self._outcome_rows = self._bad_outcomes = 0
        self.refused: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.examples: list[str] = []
        self._rewards = 0.0
        self._features: set[str] = set()

    def batches(self, refusals: Callable[[Batch], Problems]) -> Iterator[Batch]:
        """`refusals` names the rows that the batch's taker has no room for."""
        sizes = [os.path.getsize(path) if os.path.isfile(path) else 0 for path in self._paths]
        columns = (TextColumn("Reading"), BarColumn(), DownloadColumn(), TimeRemainingColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task("", total=sum(sizes) if all(sizes) else None)
            for piece in self.pieces(lambda size: progress.advance(task, size)):
                batch = self._good_rows(piece, refusals)
                self.transitions += batch.transitions
                self._rewards += float(np.abs(batch.reward).sum())
                self._features.update(batch.fields.names if batch.fields else ())
                yield batch
        self._check_the_whole()

    def pieces(
        self, advance: Callable[[int], None] = lambda size: None, young_too: bool = False
    ) -> Generator[Piece, None, None]:
        """Episodes may run on from one file into the next."""
        with closing(self._pipeline) as pipeline:
            for chunk in self._chunks(advance):
                yield Piece(pipeline.take(chunk.parsed), chunk.place)
            for joined in pipeline.finish(is_over=young_too or self.fields.ends_at_last_row):
                yield Piece(joined, lambda record: "a transition")

    def _chunks(self, advance: Callable[[int], None]) -> Iterator[Chunk]:
        with readable_twice(self._paths) if self.fields.time else nullcontext(self._paths) as paths:
            self._outcomes = list(paths) if self._is_one_table else self._outcomes
            if self.fields.time:
                self._settle_dates(list(paths))
            is_first = True
            for path, name in zip(paths, self._names, strict=True):
                for chunk in self.reader.chunks(path, advance, name):
                    if is_first and chunk.parsed.tables:
                        self.stages.mapper.rows.settle_probabilities(chunk.parsed.tables)
                        is_first = False
                    yield chunk
            for path, name in zip(self._outcomes, self._names if self._is_one_table else self._outcomes, strict=True):
                for chunk in self.reader.chunks(path, name=name, outcomes=True):
                    self._outcome_rows += sum(len(table.origin) for table in chunk.parsed.tables)
                    self._bad_outcomes -= self.refused.total()
                    yield chunk
                    self._bad_outcomes += self.refused.total()

    def _settle_dates(self, paths: list[str]) -> None:
        decisions, outcomes = self.stages.mapper.rows, self.stages.mapper.outcome_rows
        self.reader.settle_dates(paths, decisions)
        self.reader.settle_dates(files := [path for path in self._outcomes if os.path.isfile(path)], outcomes)
        # Two exports of one business spell their dates alike, unless the outcomes show otherwise.
        decisions.dates.order = decisions.dates.order or outcomes.dates.order
        outcomes.dates.order = outcomes.dates.order or decisions.dates.order
        if files and files == self._outcomes and self.reader.has_only_midnights(files, outcomes):
            outcomes.dates.only_midnights = not self.reader.has_only_midnights(paths, decisions)

    @property
    def stateless(self) -> bool:
        """Whether the records so far have had no state."""
        return not any("state" in names or "features" in names for names in self.reader.chosen)

    def summary(self) -> dict[str, Any]:
        return {
            "fields": self.reader.chosen,
            "transitions": self.transitions,
            "rejected": self.refused.total(),
            "rejected_by_reason": dict(self.refused),
            "rejected_examples": self.examples,
            "skipped": dict(self.skipped),
        }

    def lines(self) -> list[str]:
        lines = [f"Read {counted(self.transitions, 'transition')}."]
        lines += [f"  Fields: {describe_choice(names)}." for names in self.reader.chosen]
        if self.refused:
            lines.append(f"  Skipped {counted(self.refused.total(), 'bad row')}, such as:")
            lines += [f"    {example}" for example in self.examples]
        if (of := self.stages.mapper.rows.probability_of) is not None:
            lines.append(f"  The probabilities fit as those of the action {shown(of)}, whichever was taken.")
        if joined := self._pipeline.spellings.joined:
            lines.append(f"  Joined {counted(joined, 'outcome')} to an id that differs only in case or spaces.")
        for reason, size in self.skipped.items():
            if self._is_one_table and reason in ("filtered", "not_an_outcome"):  # each row is one or the other
                continue
            why = _WHY.get(reason, reason.replace("_", " "))
            lines.append(f"  Left out {counted(size, 'row')}: {why}.")
        return list(map(printable, lines + [f"  {remark}" for remark in self.stages.inspector.hints.remarks]))

    def doubts(self) -> list[Doubt]:
        """What may make a policy from these rows wrong, or its forecast."""
        survey = self.stages.inspector.survey()
        texts = [
            *self.stages.inspector.hints.warnings,
            *self.stages.inspector.ties.warnings,
            *filter(None, [self._left_out_reward()]),
        ]
        if evicted := int(self.stages.joiner.stitcher.totals["evicted"]):
            texts.append(f"{evicted:,} rows gave way to newer ones: sort the log, or raise --max-open-episodes")
        lost = self.stages.inspector.doubts
        lost += self._other_losses() if not any("were refused" in doubt.text for doubt in lost) else []
        return [*map(Doubt, texts), *lost, *self._pipeline.doubts, *(doubts_about(survey) if survey else ())]

    def _other_losses(self) -> list[Doubt]:
        """A loss that is even by action only casts doubt. One that cannot be laid to any action may be uneven."""
        outcomes = self._outcome_rows - self.skipped["not_an_outcome"]
        if self._bad_outcomes > MOST_LOST * outcomes:
            share = self._bad_outcomes / max(outcomes, self._bad_outcomes)
            return [Doubt(f"{share:.0%} of the outcomes were refused, {_UNTOLD}", unsafe=True)]
        dropped = sum(self.skipped[reason] for reason in ("late", "conflict", "unreadable", "over_limit"))
        lost = self.refused.total() - self._bad_outcomes + dropped
        rows = self.transitions + lost
        if (untold := self.stages.inspector.losses.unplaced + dropped) > MOST_LOST * rows:
            return [Doubt(f"{untold / rows:.0%} of the rows were refused or left out, {_UNTOLD}", unsafe=True)]
        text = f"{lost / rows:.0%} of the rows were refused, and the rest may not be like them; mend those rows"
        return [Doubt(text)] if lost > MOST_LOST * rows else []

    def _left_out_reward(self) -> str | None:
        left = np.abs(self.stages.joiner.stitcher.waiting.reward).tolist()
        share = sum(left) / (sum(left) + self._rewards or 1)
        if share < 0.25 or sum(left) * self.transitions < 3 * self._rewards * len(left):
            return None
        return (
            f"the last rows of episodes were left out, and they hold {share:.0%} of the reward; if an episode is over "
            "at its last row, add --ends-at-last-row"
        )

    def _good_rows(self, piece: Piece, refusals: Callable[[Batch], Problems]) -> Batch:
        joined = piece.joined
        if (joined.origin == NO_RECORD).any():  # a row that cannot be learned is an error here, wherever it came from
            joined.origin = np.arange(len(joined.origin))
        batch = joined.without(refusals(joined.batch))
        for record in sorted(joined.problems):
            problem = joined.problems[record]
            message = f"{piece.place(record)}: {problem}"
            if not self._skips:
                hint = "; if states are measurements, use --features or --bin" if "max_states" in message else ""
                hint += "".join(f"; {note}" for note in self.reader.notes if "--encoding" in note)
                cure = cure_for(problem)
                hint += f"; {cure}" if cure else " (--skip-bad-rows goes on past such rows)"
                raise Refused(message + hint, problem.reason)
            self.refused[problem.reason.value] += 1
            self.examples += [message][: _EXAMPLES - len(self.examples)]
        self.skipped += joined.skipped
        return batch

    def _check_the_whole(self) -> None:
        stitcher, fields = self.stages.joiner.stitcher, self.fields
        self.skipped += Counter(unstitched=self.stages.joiner.open)
        if refuted := self.stages.inspector.hints.refuted():
            raise Refused(refuted, Reason.MISSING_FIELD)
        self.stages.mapper.rows.dates.counted.require_span(fields.look_ahead or 0, fields.time, "--look-ahead")
        # Every episode loses its last row. Many more than that means that its steps have gaps.
        gaps = stitcher.gaps if fields.step else 0
        if not self.transitions or gaps > self.transitions:
            refused = f"{counted(self.refused.total(), 'row')} {'was' if self.refused.total() == 1 else 'were'} refused"
            causes = [f"{refused}, such as {example}" for example in self.examples[:1]]
            if gaps:
                steps = "most steps do not rise" if self.transitions else "no step rises"
                causes.append(f"{steps} by 1; if --step holds times, use --time")
            elif self.skipped["unstitched"]:
                causes.append("no row has a next step: --episode must repeat, or else use --one-step")
            elif self.skipped["filtered"]:
                causes.append("no row passes --where")
            raise ValueError(
                "; ".join(
                    [
                        "most of the log would be left out" if self.transitions else "the log holds no transitions",
                        *causes,
                    ]
                )
            )
        if self._outcome_rows and self._outcome_rows == self.skipped["not_an_outcome"]:
            raise ValueError("no row passes --outcome-where")
        stateless = [names for names in self.reader.chosen if "action" in names and "state" not in names]
        if fields.may_lack_state and not fields.features and stateless and not self.stateless:
            raise ValueError("some records have a state and some have none; name its field with --state")
        for feature in self.fields.features:
            if not any(f"{found}.".startswith(f"{feature}.") for found in self._features):
                raise ValueError(f"no record has the field {feature!r} that --features names")
        for role, names in self.reader.operands.items():
            if unseen := [name for name, seen in names.items() if not seen]:
                raise ValueError(f"no record has the field {unseen[0]!r} that --{role} names")
        for role in SINGLE_ROLES:  # JSON may leave out a false flag, but hardly in every record
            name = getattr(fields, role)
            if name and role not in fields.optional_roles and not any(role in names for names in self.reader.chosen):
                raise ValueError(f"no record has the field {name!r} that --{role.replace('_', '-')} names")
