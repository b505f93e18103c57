"""`spdstream plan`: how long a proof would take, from a file of past orders."""

from typing import Any

import numpy as np

from spdstream.cli import settings, wiring
from spdstream.cli.jobs import in_own_words, rows_of, units_in
from spdstream.cli.printing import counted, print_json, print_table, warn
from spdstream.cli.reading import readable_twice
from spdstream.data.keys import keys_of_texts
from spdstream.data.units import unit_text
from spdstream.experiment.power import MOST_WEEKS, WEEK, Power
from spdstream.ledger.ripeness import usual_look_ahead
from spdstream.ledger.schema import DAY
from spdstream_connectors.files.opening import parts_of
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.mapping.counted_time import unit_in
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader
from spdstream_connectors.mapping.rows import RowReader

_GAINS, _SHARES, _EXPLORERS = (0.01, 0.02, 0.05, 0.1), (0.1, 0.25, 0.45), 0.1
_SOON = 13  # weeks
_LEAST_UNITS = 100


def run_plan(given: settings.Plan, file: str, as_json: bool) -> None:
    units, times, rewards = _orders(given, file)
    if units.max(initial=0) < _LEAST_UNITS - 1:
        raise ValueError(f"a plan needs the orders of at least {_LEAST_UNITS} units, and {file} has fewer")
    power = Power.of(units, times, rewards)
    weeks = {gain: [power.weeks(gain, share, 1 - share - _EXPLORERS) for share in _SHARES] for gain in _GAINS}
    flags = _flags(units, times, weeks[0.05])
    if as_json:
        cells = [
            {"gain": gain, "share": share, "weeks": count}
            for gain, row in weeks.items()
            for share, count in zip(_SHARES, row, strict=True)
        ]
        return print_json({"units": int(units.max()) + 1, "measured_weeks": power.seen, "plan": cells, "flags": flags})
    about = f"{counted(len(units), 'order')} of {counted(int(units.max()) + 1, 'unit')} in {np.ptp(times) / WEEK:.0f}"
    print(f"There are {about} weeks, with a reward of {power.takings[power.seen - 1] / power.seen:,.0f} a week.")
    print("These are the weeks until half of all experiments would have proven a gain of that size.\n")
    headers = ["Gain", *(f"{share:.0%} learned" for share in _SHARES)]
    rows = [[f"{gain:.0%}", *(str(count or f"over {MOST_WEEKS}") for count in row)] for gain, row in weeks.items()]
    print_table(headers, rows, right=headers)
    print(f"\nBeyond {power.seen} weeks they are extrapolated. They count from the first policy that has that gain,")
    return print(f"and assume that you load these orders first.\n\nA way to begin: spdstream run {flags}")


def _orders(given: settings.Plan, file: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roles = {name: getattr(given, name) for name in ("time", "reward", "date_order", "timezone", "missing_reward")}
    roles["time_unit"] = given.time_unit or unit_in(given.time)
    fields, limits, names = (
        Fields(**roles, episode=given.unit, rows_are="payments"),
        wiring.limits(given),
        parts_of(file),
    )
    mapped, reader = RowReader(fields, limits), LogReader(fields, limits, wiring.file_options(given))

    def read(reading: RoleReader) -> dict[str, list[Any]]:
        times = mapped.dates.placed(reading.moments(mapped.dates)).tolist()
        return {"unit": units_in(reading), "time": times, "reward": mapped.rewards(reading).tolist()}

    pieces = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    with readable_twice(names) as paths:
        with in_own_words(given.unit):
            reader.settle_dates(paths, mapped)
        for rows in rows_of(reader, paths, names, given, read, "Reading"):
            keys = keys_of_texts(list(map(unit_text, rows.columns["unit"])))
            pieces.append((keys, np.array(rows.columns["time"]), np.array(rows.columns["reward"])))
    mapped.dates.counted.require_span(WEEK, given.time, "a plan")
    for note in reader.notes:
        warn(note)
    keys, times, rewards = map(np.concatenate, zip(*pieces, strict=True))
    return np.unique(keys, return_inverse=True)[1], times, rewards


def _flags(units: np.ndarray, times: np.ndarray, weeks: list[int | None]) -> str:
    """`weeks` are those that a gain of 5% takes, by share."""
    order = np.lexsort((times, units))
    gaps = np.diff(times[order])[np.diff(units[order]) == 0]
    gaps = gaps[gaps > DAY / 24]
    days = np.clip(usual_look_ahead(float(np.median(gaps))) / DAY, 30, 360) if len(gaps) >= _LEAST_UNITS else None
    horizon = "--one-step" if days is None else f"--look-ahead {30 * round(days / 30)}d"
    is_quick = weeks[0] is not None and weeks[0] <= _SOON
    return f"--features FIELDS {horizon} --rollout auto{' --learning-budget 0.03' * (not is_quick)}"
