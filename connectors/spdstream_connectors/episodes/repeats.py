"""Remembers recent ids, so that a record that is sent twice counts once."""

import numpy as np

from spdstream.runtime.compiled import inlined, kernel, nonnegative, prefetch
from spdstream.runtime.storage import Damaged, StateDict

WINDOW = 500_000  # at least this many of the latest ids are remembered, and at most twice as many
_PLACES = 1 << 20


@inlined
def _place(table: np.ndarray, key: int) -> int:
    place = key & (_PLACES - 1)
    while table[nonnegative(place)] != key and table[nonnegative(place)] != 0:
        place = (place + 1) & (_PLACES - 1)
    return nonnegative(place)


@kernel
def _admit(newer: np.ndarray, older: np.ndarray, room: int, keys: np.ndarray, new: np.ndarray) -> tuple[int, int]:
    """Returns how many keys it got through before the room ran out, and the room left."""
    for row, key in enumerate(keys):
        ahead = keys[min(row + 16, len(keys) - 1)] & (_PLACES - 1)
        prefetch(newer, ahead)
        prefetch(older, ahead)
        place = _place(newer, key)
        new[row] = key == 0 or (newer[place] != key and older[_place(older, key)] != key)
        if key != 0 and new[row]:
            if not room:
                return row, room
            newer[place], room = key, room - 1
    return len(keys), room


@kernel
def _look_up(newer: np.ndarray, older: np.ndarray, keys: np.ndarray, held: np.ndarray) -> None:
    for row, key in enumerate(keys):
        held[row] = key != 0 and (newer[_place(newer, key)] == key or older[_place(older, key)] == key)


class Repeats:
    def __init__(self) -> None:
        self._newer, self._older, self._room = np.zeros(_PLACES, np.int64), np.zeros(_PLACES, np.int64), WINDOW
        self.used = False

    def are_new(self, keys: np.ndarray) -> np.ndarray:
        """Whether each was not here before. It is from now on. The key 0 is always new."""
        new, done = np.ones(len(keys), bool), 0 if keys.any() else len(keys)
        while done < len(keys):
            passed, self._room = _admit(self._newer, self._older, self._room, keys[done:], new[done:])
            done, self.used = done + passed, True
            if done < len(keys):
                self._begin_window()
        return new

    def holds(self, keys: np.ndarray) -> np.ndarray:
        """Whether each is remembered. None is from now on."""
        held = np.zeros(len(keys), bool)
        if self.used:
            _look_up(self._newer, self._older, keys, held)
        return held

    def dump(self) -> StateDict:
        tables = {"older": self._older, "newer": self._newer}
        return {name: keys[keys != 0] if self.used else keys[:0] for name, keys in tables.items()}

    def restore(self, tree: StateDict) -> None:
        for name in ("older", "newer"):
            if len(tree[name]) > WINDOW:
                raise Damaged("too many ids are stored")
            self._begin_window()
            self.are_new(np.require(tree[name], np.int64, ["C", "W"]))

    def _begin_window(self) -> None:
        self._older, self._newer, self._room = self._newer, np.zeros(_PLACES, np.int64), WINDOW
