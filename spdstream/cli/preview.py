"""`--dry-run`: how the first records of a file or a topic are understood. Nothing is learned or written."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from spdstream.cli import settings, wiring
from spdstream.cli.placing import OfflinePipeline
from spdstream.cli.printing import print_json, print_table, shown, warn
from spdstream.cli.reading import Reading, log_paths
from spdstream.data.cells import as_text
from spdstream.data.labels import printable
from spdstream.service.protocols import Joined
from spdstream_connectors.decoding.decoder import describe_choice

_SHOWN = 10
_WAIT_SECONDS = 20
_MOST_FILED = 20_000  # records


class _Preview:
    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []

    @property
    def full(self) -> bool:
        return len(self.records) >= _SHOWN

    def add(self, joined: Joined, place: Callable[[int], str]) -> None:
        batch = joined.batch[:_SHOWN]
        found: list[tuple[int, dict[str, Any]]] = [
            (record, {"error": str(problem), "reason": problem.reason}) for record, problem in joined.problems.items()
        ]
        states, next_states = batch.state.tolist(), batch.next_state.tolist()
        if batch.fields is not None and batch.next_fields is not None:
            states, next_states = batch.fields.records(), batch.next_fields.records()
        columns = (states, batch.action.tolist(), next_states, batch.reward.tolist(), batch.done.tolist())
        for row, (state, action, next_state, reward, done) in enumerate(zip(*columns, strict=True)):
            fields = {"state": state, "action": action, "next_state": None if done else next_state, "reward": reward}
            weight = {} if batch.count is None else {"count": int(batch.count[row])}
            found.append((max(int(joined.origin[row]), 0), fields | {"done": done} | weight))
        found.sort(key=lambda item: item[0])
        self.records += [{"at": place(record)} | fields for record, fields in found[: _SHOWN - len(self.records)]]

    def report(self, chosen: list[dict[str, str]], as_json: bool) -> None:
        if as_json:
            return print_json({"fields": chosen, "records": self.records})
        for names in chosen:
            print(printable(f"Fields: {describe_choice(names)}."))
        rows = [
            [
                printable(row["at"]),
                _state(row["state"]),
                shown(row["action"]),
                "(the end)" if row["done"] else _state(row["next_state"]),
                f"{row['reward']:g}",
                str(row.get("count", 1)),
            ]
            for row in self.records
            if "error" not in row
        ]
        if rows:
            print_table(["from", "state", "action", "next state", "reward", "count"], rows, right=["reward", "count"])
        for row in self.records:
            if "error" in row:
                print(printable(f"Refused: {row['at']}: {row['error']}"))
        return None if self.records else print("There are no transitions to show.")


def _state(state: Any) -> str:
    if not isinstance(state, dict):
        return shown(state)
    return printable(" ".join(f"{name}={as_text(cell) or ''}" for name, cell in state.items()))


def preview_files(given: settings.Fit, logs: Sequence[str], as_json: bool) -> None:
    paths, preview = log_paths(logs), _Preview()
    reader = (reading := Reading(given, paths)).reader
    with closing(reading.pieces(young_too=True)) as pieces:
        for piece in pieces:
            preview.add(piece.joined, piece.place)
            if preview.full:
                break
    for note in reader.notes:
        warn(note)
    preview.report(reader.chosen, as_json)


def preview_topics(given: settings.Run, as_json: bool) -> None:
    from spdstream.cli.commands.run import stages_of
    from spdstream.service.protocols import Position, TopicPartition, Unavailable
    from spdstream_connectors.kafka.source import KafkaSource

    preview, stages, deadline = _Preview(), stages_of(given, quiet=True, ledger=True), time.monotonic() + _WAIT_SECONDS
    positions: dict[TopicPartition, Position] = {}
    topics = [*given.topic, *filter(None, [given.outcome_topic])]
    with (
        closing(KafkaSource(wiring.cluster(given), topics, fast=given.fast_reads)) as source,
        closing(OfflinePipeline(stages)) as pipeline,
    ):
        source.start(positions)
        while not preview.full and time.monotonic() < deadline and not source.trouble:
            if pipeline.filed > _MOST_FILED or ((lag := source.lag(positions)) and not any(lag.values())):
                break
            for run in source.poll():
                places = [
                    f"{run.stream.topic}[{run.stream.partition}] offset {offset}" for offset in run.offsets.tolist()
                ]
                try:
                    parsed = stages.decoder.decode(run.values, run.stream)
                    preview.add(pipeline.take(parsed, run.stream), places.__getitem__)
                except Unavailable as error:
                    raise ValueError(str(error)) from None
                positions[run.stream] = run.after
            time.sleep(0.02)
        for joined in () if preview.full else pipeline.finish(is_over=True):
            preview.add(joined, lambda record: "a transition")
        if source.trouble and not preview.records:
            raise ValueError(source.trouble)
    preview.report(stages.decoder.chosen, as_json)
