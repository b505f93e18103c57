"""`decide` and `outcome` for every row of a pandas or polars frame."""

import difflib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from spdstream.data.cells import matched_names
from spdstream.data.labels import label_text
from spdstream.data.limits import Limits, Refused, quoted
from spdstream.data.times import recorded_time
from spdstream.data.transition import listed
from spdstream.data.units import unit_text
from spdstream.deciding.campaign import ADDED, Campaign, RemoteLearner, StateFields, refuse_twice_listed
from spdstream.deciding.decider import Decided, Question
from spdstream.deciding.records import outcome_name, outcome_record
from spdstream.deciding.spellings import action_in, actions_in

_LOOKED_UP = 50_000


def decide_frame(
    campaign: Campaign, learner: RemoteLearner, reading: StateFields, frame: Any, unit: str, default: Any, allowed: Any
) -> Any:
    names, size = list(frame.columns), len(frame)
    wanted = reading.features or reading.state or ("state",)
    outer = list(dict.fromkeys(name if name in names else name.partition(".")[0] for name in wanted))
    found = matched_names(outer, [name for name in names if isinstance(name, str)])
    if lacking := [name for name in outer if name not in found]:
        raise ValueError(f"the learner reads {listed(lacking)}, and the frame has {listed(names)}")
    cells = [_column(frame, name) for name in found.values()]
    has_fields = bool(reading.features or reading.state)
    states = (dict(zip(found, row, strict=True)) for row in zip(*cells, strict=True)) if has_fields else cells[0]
    defaults = _column_or_value(frame, default, action_in)
    lists = [None] * size if allowed is None else _column_or_value(frame, allowed, actions_in)
    questions: dict[str, Question] = {}
    made = []
    for row, cell in enumerate(zip(states, _column(frame, unit), defaults, lists, strict=True)):
        with _naming(row):
            question = campaign.question(*cell)
            if questions.setdefault(question.unit, question) is not question:
                raise refuse_twice_listed(question.unit)
            made.append(campaign.alone(question))
    asked = list(questions.values())
    if campaign.asks:
        return _with_decisions(frame, list(campaign.asked(asked)))
    earlier: dict[str, Decided] = {}
    for first in range(0, size, _LOOKED_UP):
        earlier |= campaign.earlier(asked[first : first + _LOOKED_UP])
    sum(learner.store(record for decided, record in made if decided.decision_id not in earlier))
    return _with_decisions(frame, [earlier.get(decided.decision_id, decided) for decided, _ in made])


def outcome_records(
    frame: Any, columns: Mapping[str, str | None], metrics: Sequence[str], limits: Limits
) -> list[bytes]:
    """`columns` names the frame's for `unit`, `reward`, `time`, `done`, `id` and `decision_id`."""
    cells = [[None] * len(frame) if name is None else _column(frame, name) for name in columns.values()]
    further = zip(*(_column(frame, name) for name in metrics), strict=True) if metrics else [()] * len(frame)
    records, seen = [], Counter[tuple[str, str]]()
    for row, (own, numbers) in enumerate(zip(zip(*cells, strict=True), further, strict=True)):
        with _naming(row):
            unit, reward, time, done, name, decision = own
            if name is None:
                key = unit_text(unit), outcome_name(recorded_time(time), reward)
                name, seen[key] = f"{key[1]}:{seen[key]}", seen[key] + 1
            measured = {metric: number for metric, number in zip(metrics, numbers, strict=True) if number is not None}
            records.append(outcome_record(unit, reward, done or False, time, name, decision, limits, measured))
    return records


def check_value(flag: str, value: str, columns: Sequence[str]) -> None:
    """A misspelt column must not pass for an action that every row gets."""
    if near := difflib.get_close_matches(value, columns, 1, 0.8):
        raise ValueError(f"{flag} {quoted(value)} is no column, but is much like {quoted(near[0])}")


def free_name(name: str, taken: Sequence[str]) -> str:
    """A table may have an action of its own, which must not be overwritten."""
    while name in taken:
        name = f"policy_{name}"
    return name


def _column(frame: Any, name: str) -> list[Any]:
    """With None for a missing value."""
    if name not in list(frame.columns):
        raise ValueError(f"there is no column {quoted(name)}; the frame has {listed(frame.columns)}")
    return [
        None if type(cell).__name__ in ("NAType", "NaTType") or (type(cell) is float and cell != cell) else cell
        for cell in frame[name].to_list()
    ]


def _column_or_value(frame: Any, given: Any, read: Callable[[Any], Any]) -> Iterator[Any]:
    names = [name for name in frame.columns if isinstance(name, str)]
    if isinstance(given, str) and given not in names:
        check_value("the argument", given, names)
    for row, cell in enumerate(
        _column(frame, given) if isinstance(given, str) and given in names else [given] * len(frame)
    ):
        with _naming(row):
            yield read(cell)


@contextmanager
def _naming(row: int) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        raise Refused(f"row {row}: {error}; nothing was recorded", error.reason) from None


def _with_decisions(frame: Any, decisions: list[Decided]) -> Any:
    added = {free_name(name, list(frame.columns)): [getattr(one, name) for one in decisions] for name in ADDED}
    if hasattr(frame, "assign"):
        return frame.assign(**added)
    import polars  # type: ignore[import-not-found,unused-ignore]

    def series(name: str, cells: list[Any]) -> Any:
        is_mixed = len(kinds := set(map(type, cells))) > 1 and not kinds <= {int, float}
        return polars.Series(name, list(map(label_text, cells)) if is_mixed or tuple in kinds else cells, strict=False)

    return frame.with_columns([series(name, cells) for name, cells in added.items()])
