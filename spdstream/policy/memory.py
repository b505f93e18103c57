"""A unit's past, as a few fading sums, and the fields that rules read from them.

`advance` and `recall` are the only code that works these out. Deciding calls them on lists, and learning compiles
them, so keep them to plain loops.
"""

from collections.abc import Mapping, MutableSequence, Sequence
from typing import Any

from spdstream.data.cells import as_number, to_cell
from spdstream.data.labels import Label, label_key, label_text
from spdstream.policy.snapshot import Memory

PAST = "past: "  # begins the name of each such field
DRAWN = 0.95  # with no action as likely as this, a rule draws

_RECENT, _LASTING = 0.7, 0.98  # what is left after a step
_LONG_AGO = 15.0  # steps
_LAGS = 4  # decisions whose actions are kept one by one, for effects that come after a fixed delay
# The sums: those of the unit, then those of each track, then those of each number.
_RECENT_STEPS, _STEPS, _RECENT_REWARDS, _REWARDS, _LAST_REWARD, _DOSES = range(6)
_OF_THE_UNIT = _DOSES + _LAGS
_RECENT_COUNT, _COUNT, _NEARNESS, _PAID, _TRIED, _OF_A_TRACK = range(6)
_READINGS, _WEIGHT, _OF_A_NUMBER = range(3)


def advance(
    sums: MutableSequence[float],
    taken: Sequence[bool],
    surprise: float,
    numbers: Sequence[float],
    steps: float,
    decay: float,
) -> None:
    """Add one decision to `sums`, and let so many `steps` pass.

    `taken` says which tracks its action is on. `surprise` is its reward less the usual one.
    """
    recent, slow, lasting = _RECENT**steps, decay**steps, _LASTING**steps
    sums[_RECENT_STEPS] = recent * (sums[_RECENT_STEPS] + 1)
    sums[_STEPS] = slow * (sums[_STEPS] + 1)
    sums[_RECENT_REWARDS] = recent * (sums[_RECENT_REWARDS] + surprise)
    sums[_REWARDS] = slow * (sums[_REWARDS] + surprise)
    sums[_LAST_REWARD] = surprise
    for lag in range(_LAGS - 1, 0, -1):
        sums[_DOSES + lag] = sums[_DOSES + lag - 1]
    sums[_DOSES], at = 0.0, _OF_THE_UNIT
    for is_taken in taken:
        sums[_DOSES] += is_taken and at > _OF_THE_UNIT
        sums[at + _RECENT_COUNT] = recent * (sums[at + _RECENT_COUNT] + is_taken)
        sums[at + _COUNT] = slow * (sums[at + _COUNT] + is_taken)
        sums[at + _NEARNESS] = max((_LONG_AGO if is_taken else sums[at + _NEARNESS]) - steps, 0.0)
        sums[at + _PAID] = lasting * (sums[at + _PAID] + is_taken * surprise)
        sums[at + _TRIED] = lasting * (sums[at + _TRIED] + is_taken)
        at += _OF_A_TRACK
    for number in numbers:
        is_there = number == number
        sums[at + _READINGS] = recent * (sums[at + _READINGS] + (number if is_there else 0.0))
        sums[at + _WEIGHT] = recent * (sums[at + _WEIGHT] + is_there)
        at += _OF_A_NUMBER


def recall(
    sums: Sequence[float], tracks: int, usual: float, numbers: Sequence[float], fields: MutableSequence[float]
) -> None:
    """Fill in the `fields` that `past_names` lists. Each mean reward counts the `usual` one as a further decision."""
    fields[0] = sums[_STEPS]
    fields[1] = usual + sums[_LAST_REWARD]
    fields[2] = usual + sums[_RECENT_REWARDS] / (sums[_RECENT_STEPS] + 1)
    fields[3] = usual + sums[_REWARDS] / (sums[_STEPS] + 1)
    for lag in range(_LAGS):
        fields[4 + lag] = sums[_DOSES + lag]
    at, place = _OF_THE_UNIT, 4 + _LAGS
    for track in range(tracks):
        fields[place] = usual + sums[at + _PAID] / (sums[at + _TRIED] + 1)
        place += 1
        if track:  # the first track's counts follow from the others'
            fields[place] = sums[at + _RECENT_COUNT]
            fields[place + 1] = sums[at + _COUNT]
            fields[place + 2] = _LONG_AGO - sums[at + _NEARNESS]
            place += 3
        at += _OF_A_TRACK
    for number in numbers:
        is_there = number == number
        weight = sums[at + _WEIGHT] + is_there
        fields[place] = (sums[at + _READINGS] + (number if is_there else 0.0)) / weight if weight > 1e-9 else number
        at += _OF_A_NUMBER
        place += 1


def past_names(memory: Memory) -> tuple[str, ...]:
    names = ["decisions", "last reward", "recent reward", "mean reward"]
    names += [f"action {lag + 1} ago" for lag in range(_LAGS)]
    for place, track in enumerate(memory.tracks):
        names += [f"reward after {track}", f"recent count of {track}", f"count of {track}", f"steps since {track}"][
            : 4 if place else 1
        ]
    return tuple(PAST + name for name in (*names, *(f"running mean of {field}" for field in memory.numbers)))


def size_of(memory: Memory) -> int:
    """The number of sums, which are all 0 for a new unit."""
    return _OF_THE_UNIT + _OF_A_TRACK * len(memory.tracks) + _OF_A_NUMBER * len(memory.numbers)


def tracks_of(memory: Memory, action: Label) -> list[bool]:
    """An action that is newer than the policy is on the track of all but the usual one, if there is such a track."""
    key, usual = label_key(action), next(iter(memory.tracks.values()))
    is_usual = key in map(label_key, usual)
    return [key in map(label_key, actions) if actions else not is_usual for actions in memory.tracks.values()]


def numbers_in(memory: Memory, state: Mapping[str, Any]) -> list[float]:
    return [as_number(to_cell(state.get(field), field)) for field in memory.numbers]


def label_fields(label: Label) -> dict[str, Any]:
    """A table's state as fields, for the rules that remember.

    >>> label_fields(("gold", 3))
    {'state': '(gold, 3)', 'state.0': 'gold', 'state.1': 3}
    """
    key = label_key(label)
    parts = key if isinstance(key, tuple) else [key] * isinstance(key, int)
    return {"state": label_text(key)} | {f"state.{place}": part for place, part in enumerate(parts)}


def is_about_actions(name: str) -> bool:
    return name.removeprefix(PAST).startswith(("action ", "recent count of ", "count of ", "steps since "))
