"""Actions that have parts, such as a channel, an offer and a creative, and share evidence along each."""

from collections.abc import Container, Sequence
from functools import lru_cache

import numpy as np

from spdstream.data.labels import Label, label_key

RETIRED = "(retired)"  # the value under which a part's old ones are pooled


@lru_cache(16)
def part_values(actions: tuple[Label, ...]) -> list[np.ndarray] | None:
    """By place, which value each action has there, as (actions, values). None unless several actions have parts.

    An action of another shape, such as a plain `none`, has a value of its own in every place.
    """
    keys = list(map(label_key, actions))
    lengths = [len(key) for key in keys if isinstance(key, tuple) and len(key) > 1]
    if len(lengths) < 3:
        return None
    width, found = int(np.bincount(lengths).argmax()), []
    for place in range(width):
        values = [key[place] if isinstance(key, tuple) and len(key) == width else (key,) for key in keys]
        numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
        found.append(np.eye(len(numbers), dtype=np.float32)[[numbers[value] for value in values]])
    return found


def by_rarest_part(amounts: np.ndarray, actions: Sequence[Label], passing: Container[int]) -> np.ndarray:
    """`amounts` is (rows, actions). Each action gets the total of its rarest part, or without parts its own.

    The `passing` places do not count: their newest value is always rare, and is soon all that is on offer.
    """
    if (places := part_values(tuple(actions))) is None:
        return amounts
    lasting = [values for place, values in enumerate(places) if place not in passing] or places
    return np.min([amounts @ values @ values.T for values in lasting], axis=0)
