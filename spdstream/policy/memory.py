"""A unit's past, as a few fading sums, and the fields that rules read from them.

`advance` and `recall`, and their likes for caps, are the only code that works these out. Deciding calls them on
lists, and learning compiles them, so keep them to plain loops.
"""

from collections.abc import Mapping, MutableSequence, Sequence
from typing import Any

from spdstream.data.cells import as_number, to_cell
from spdstream.data.labels import Label, label_key, label_text
from spdstream.policy.snapshot import Cap, Memory

PAST = "past: "  # begins the name of each such field
ANY = "*"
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
        sums[_DOSES] += is_taken and not taken[0]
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


def spend(
    slots: MutableSequence[float], sizes: Sequence[int], spans: Sequence[float], binding: Sequence[bool], steps: float
) -> None:
    """Like `advance`, for the caps. Each has as many `slots` as its size, which hold the steps until they free."""
    first = 0
    for cap in range(len(sizes)):
        freest = first
        for slot in range(first, first + sizes[cap]):
            freest = slot if slots[slot] < slots[freest] else freest
        for slot in range(first, first + sizes[cap]):
            left = (spans[cap] if binding[cap] and slot == freest else slots[slot]) - steps
            slots[slot] = left if left > 1e-6 else 0.0
        first += sizes[cap]


def recall_caps(slots: Sequence[float], sizes: Sequence[int], fields: MutableSequence[float]) -> None:
    """Two for each cap: how much of it is left, and the steps until more is."""
    first = 0
    for cap in range(len(sizes)):
        left, soonest = 0, 0.0
        for slot in range(first, first + sizes[cap]):
            left += slots[slot] == 0
            soonest = slots[slot] if slots[slot] and not 0 < soonest < slots[slot] else soonest
        fields[2 * cap], fields[2 * cap + 1] = left, soonest
        first += sizes[cap]


def left_of(cap: Cap) -> str:
    return f"{PAST}left of {cap.name}"


def past_names(memory: Memory) -> tuple[str, ...]:
    names = ["decisions", "last reward", "recent reward", "mean reward"]
    names += [f"action {lag + 1} ago" for lag in range(_LAGS)]
    for place, track in enumerate(memory.tracks):
        names += [f"reward after {track}", f"recent count of {track}", f"count of {track}", f"steps since {track}"][
            : 4 if place else 1
        ]
    names += [f"running mean of {field}" for field in memory.numbers]
    of_caps = (name for cap in memory.caps for name in (left_of(cap), f"{PAST}steps until {cap.name} frees"))
    return (*(PAST + name for name in names), *of_caps)


def size_of(memory: Memory) -> int:
    """The number of sums, which are all 0 for a new unit. The caps' slots come last."""
    slots = sum(cap.most for cap in memory.caps)
    return _OF_THE_UNIT + _OF_A_TRACK * len(memory.tracks) + _OF_A_NUMBER * len(memory.numbers) + slots


def tracks_of(memory: Memory, action: Label) -> list[bool]:
    """An action that is newer than the policy is on the track of all but the resting one, if there is such a track."""
    key, usual = label_key(action), next(iter(memory.tracks.values()))
    is_usual = any(_is_like(key, member) for member in usual)
    return [
        any(_is_like(key, one) for one in actions) if actions else not is_usual for actions in memory.tracks.values()
    ]


def _is_like(key: Label, member: Label) -> bool:
    member = label_key(member)
    if isinstance(key, tuple) and isinstance(member, tuple) and len(key) == len(member):
        return all(part in (own, ANY) for own, part in zip(key, member, strict=True))
    return key == member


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


def is_about_caps(name: str) -> bool:
    return name.startswith((f"{PAST}left of ", f"{PAST}steps until "))
