"""Notices when callers change what they send: a field that vanishes, or one whose values jump in scale."""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from spdstream.data.cells import flattened
from spdstream.data.limits import quoted
from spdstream.data.transition import listed, plain_name
from spdstream.ledger.reader import Reader

_LATEST, _EARLIER = 200, 2000  # decisions
_LEAST_VALUES = 30
_JUMP = 8.0  # times the median

Values = dict[str, list[object]]


def field_trouble(reader: Reader, wanted: Sequence[str], now: float, decisions: int) -> str | None:
    """Compares the latest decisions with a sample of all before them. `wanted` are the fields that are learned from."""
    states = "FROM steps WHERE time <= $now AND NOT in_void(time) AND starts_with(state, '{')"
    latest = reader.rows(f"SELECT state, time {states} ORDER BY time DESC, unit_key LIMIT {_LATEST}", now=now)
    if len(latest) < _LATEST:
        return None
    query = f"SELECT state {states} AND id / 2 ** 60 < $share ORDER BY id LIMIT {_EARLIER}"
    earlier = reader.rows(query, now=latest[-1][1] - 1e-6, share=2 * _EARLIER / max(decisions, 1))
    return compared(_values(earlier), _values(latest), len(earlier), wanted)


def compared(before: Values, now: Values, states_before: int, wanted: Sequence[str]) -> str | None:
    learned = [name for name in before if any(_is_part(name, field) for field in wanted)]
    usual = [name for name in learned if len(before[name]) >= max(states_before / 4, _LEAST_VALUES)]
    spellings = set(map(plain_name, now))
    if vanished := [name for name in usual if plain_name(name) not in spellings]:
        new = [name for name in now if len(before.get(name, ())) / states_before < 0.9 * len(now[name]) / _LATEST]
        appeared = f", and {listed(new)} has appeared" if new else ""
        return (
            f"the field {listed(vanished)} has vanished from the states{appeared}; send it again, or change the flags"
        )
    for name in learned:
        if factor := _jump(before[name], now.get(name, [])):
            size = f"{_rounded(factor)} times as large as" if factor > 1 else f"1/{_rounded(1 / factor)} of"
            return f"the values of {quoted(name)} are now about {size} what they were; mend that, and void the stretch"
    return None


def _rounded(factor: float) -> str:
    return f"{float(f'{factor:.1g}'):.0f}"


def _is_part(name: str, field: str) -> bool:
    inner = field.partition(".")[2] or field
    return field == "state" or any(f"{plain_name(name)}.".startswith(f"{plain_name(f)}.") for f in (field, inner))


def _values(rows: Sequence[tuple[str, ...]]) -> Values:
    values: Values = {}
    for state, *_ in rows:
        fields: Mapping[str, object] = flattened(msgspec.json.decode(state))
        for name, value in fields.items():
            if value not in (None, ""):
                values.setdefault(name, []).append(value)
    return values


def _jump(before: list[object], now: list[object]) -> float | None:
    """By what factor the sizes have moved, if the middle halves are also far apart."""
    sizes = [[abs(v) for v in values if isinstance(v, int | float) and 0 < abs(v) < 1e100] for values in (before, now)]
    if min(map(len, sizes)) < _LEAST_VALUES:
        return None
    old, new = (np.quantile(np.array(values, float), [0.25, 0.5, 0.75]) for values in sizes)
    smaller, larger = (old, new) if new[1] > old[1] else (new, old)
    if not (larger[1] >= _JUMP * smaller[1] and larger[0] > 2 * smaller[2]):
        return None
    # The earlier values may hold the first that jumped.
    earlier, middle = np.array(sizes[0], float), np.sqrt(old[1] * new[1])
    return float(new[1] / np.median(earlier[(earlier < middle) == (old[1] < middle)]))
