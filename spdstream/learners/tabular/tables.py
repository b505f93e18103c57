"""Sparse count tables, and the compiled loops that add rows to them."""

from typing import NamedTuple

import numpy as np

from spdstream.runtime.compiled import inlined, keep_scalar, kernel, nonnegative, prefetch

END = -1  # the successor of a transition that ends its episode
NONE = -1
ARRIVALS_OF_A_TERMINAL = 5
CACHED_PAIRS = 20_000  # the tables of more pairs than this outgrow the cache, and prefetching pays

STATE = np.dtype([("visits", "f8"), ("arrivals", "f8"), ("first_pair", "i8")])
# `scatter` sums the reward's squared deviations from the mean of its own successor, and `discount_scatter`
# those of the discount. Discounts are counted only under a look-ahead.
PAIR = np.dtype(
    [("count", "f8"), ("scatter", "f8"), ("discount_scatter", "f8")]
    + [(name, "i4") for name in ("state", "action", "next_pair", "first", "size", "room")]
)
# `pushed` belongs to the learner: the successor's probability when occupancy last flowed to it.
SUCCESSOR = np.dtype([("count", "f8"), ("reward", "f8"), ("discount", "f8"), ("state", "i4"), ("pushed", "f4")])
# Forgetting makes new rows heavier instead of old counts lighter: one transition weighs `unit` today.
# `going` is the weight of the rows that did not end, and `mean_discount` is theirs.
TOTALS = np.dtype(
    [(name, "f8") for name in ("transitions", "weight", "unit", "half_life", "reward_min", "reward_max")]
    + [(name, "f8") for name in ("timed", "gamma", "going", "mean_discount")]
    + [(name, "i8") for name in ("pairs", "slots", "max_successors", "overflows", "seed")]
)

_LARGEST_UNIT = 2.0**200
_FAINTEST = 1e-100


class Tables(NamedTuple):
    totals: np.ndarray
    states: np.ndarray
    pairs: np.ndarray
    successors: np.ndarray  # each pair's lie side by side
    lookup: np.ndarray  # open addressing from (state, action) to the pair; its length is a power of two


class Successors(NamedTuple):
    """The fields of `SUCCESSOR` as columns. `weight` is its `count`, a name that tuples have taken."""

    state: np.ndarray
    weight: np.ndarray
    reward: np.ndarray
    pushed: np.ndarray
    discount: np.ndarray


class NumberedRows(NamedTuple):
    """Transitions by number. Empty `times`, `variance` and `discount` stand for 1, 0 and γ."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    times: np.ndarray
    variance: np.ndarray
    discount: np.ndarray


@inlined
def slots_of(tables: Tables, number: int) -> range:
    """Where the pair's successors lie."""
    pair = tables.pairs[nonnegative(number)]
    return range(nonnegative(pair["first"]), nonnegative(pair["first"]) + nonnegative(pair["size"]))


@inlined
def largest_discount(tables: Tables, number: int) -> float:
    """A thin pair that happened to return to its state at once would be worth its reward almost endlessly. So a pair of
    N samples may look at most N + 1 times as far ahead as the log's mean row.
    """
    totals = tables.totals[0]
    return 1 - (1 - totals["mean_discount"]) / (tables.pairs[nonnegative(number)]["count"] / totals["unit"] + 1)


@inlined
def discount_of(tables: Tables, number: int, slot: int, gamma: float) -> float:
    """What the value of a pair's successor counts for."""
    if not tables.totals[0]["timed"]:
        return gamma
    return min(tables.successors[slot]["discount"], largest_discount(tables, number))


@inlined
def prefetch_successors(tables: Tables, number: int) -> None:
    pair = tables.pairs[nonnegative(number)]
    prefetch(tables.successors, pair["first"])
    prefetch(tables.successors, pair["first"] + (pair["size"] >> 1))
    prefetch(tables.successors, pair["first"] + pair["size"] - 1)


@inlined
def _home(index: np.ndarray, state: int, action: int) -> int:
    mixed = np.uint64(state) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(action) * np.uint64(0xC2B2AE3D27D4EB4F)
    return np.int64(mixed >> np.uint64(33)) & (len(index) - 1)  # type: ignore[return-value]


@inlined
def find_slot(tables: Tables, state: int, action: int) -> int:
    """Where in the index the pair is, or would go."""
    slot = _home(tables.lookup, state, action)
    while tables.lookup[nonnegative(slot)] != NONE:
        pair = tables.pairs[nonnegative(tables.lookup[nonnegative(slot)])]
        if pair["state"] == state and pair["action"] == action:
            break
        slot = (slot + 1) & (len(tables.lookup) - 1)
    return slot


@kernel
def fill_index(tables: Tables) -> None:
    """Rebuild the index, and each state's list of pairs, from the pairs alone."""
    tables.lookup[:] = NONE
    for state in range(len(tables.states)):
        tables.states[state]["first_pair"] = NONE
    for number in range(tables.totals[0]["pairs"]):
        pair = tables.pairs[number]
        tables.lookup[find_slot(tables, pair["state"], pair["action"])] = number
        pair["next_pair"] = tables.states[pair["state"]]["first_pair"]
        tables.states[pair["state"]]["first_pair"] = number


@kernel
def repack(tables: Tables, packed: np.ndarray) -> None:
    """Move the successor lists into `packed`, without the holes that their growth left."""
    used = 0
    for number in range(tables.totals[0]["pairs"]):
        pair = tables.pairs[number]
        for place in range(pair["size"]):
            packed[used + place] = tables.successors[pair["first"] + place]
        pair["first"] = used
        used += pair["room"]
    tables.totals[0]["slots"] = used


@kernel
def fade(tables: Tables, factor: float) -> None:
    """Multiply every stored count by `factor`, but keep a trace of each so that ratios stay defined."""
    tables.totals[0]["weight"] = 0.0
    tables.totals[0]["going"] *= factor
    for state in range(len(tables.states)):
        tables.states[state]["visits"] = 0.0
    for number in range(tables.totals[0]["pairs"]):
        pair = tables.pairs[number]
        kept = max(factor, min(1.0, _FAINTEST / pair["count"]))
        pair["count"] *= kept
        pair["scatter"] *= kept
        pair["discount_scatter"] *= kept
        for slot in slots_of(tables, number):
            tables.successors[slot]["count"] *= kept
        tables.states[pair["state"]]["visits"] += pair["count"]
        tables.totals[0]["weight"] += pair["count"]


@kernel
def _age(tables: Tables, count: float) -> float:
    """Let `count` transitions pass, and return their weight."""
    totals = tables.totals[0]
    rate = np.log(2.0) / totals["half_life"]
    unit = totals["unit"] * np.exp(rate * count)
    if unit > _LARGEST_UNIT:
        fade(tables, 1.0 / unit)
        unit = 1.0
    totals["unit"] = unit
    return unit if count == 1 else unit * np.expm1(-rate * count) / np.expm1(-rate)


@kernel
def _replace_rarest(tables: Tables, number: int, next_state: int, weight: float) -> int:
    """Unbiased Space-Saving: the smallest counter takes the weight, and may change its owner."""
    totals, pair, successors = tables.totals[0], tables.pairs[number], tables.successors
    smallest = pair["first"]
    for slot in slots_of(tables, number):
        if successors[slot]["count"] < successors[smallest]["count"]:
            smallest = slot
    # SplitMix64 of a stored counter, so that a replay after a restart draws the same.
    totals["overflows"] += 1
    bits = np.uint64(totals["seed"]) + np.uint64(totals["overflows"]) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    if (bits >> np.uint64(11)) * 2.0**-53 * (successors[smallest]["count"] + weight) < weight:
        successors[smallest]["state"] = next_state
    return smallest


@kernel
def _add_successor(tables: Tables, number: int, next_state: int) -> int:
    totals, pair, successors = tables.totals[0], tables.pairs[number], tables.successors
    if pair["size"] == pair["room"]:
        for place in range(pair["size"]):
            successors[totals["slots"] + place] = successors[pair["first"] + place]
        pair["first"] = totals["slots"]
        pair["room"] = min(pair["size"] + pair["size"] // 2 + 1, totals["max_successors"])
        totals["slots"] += pair["room"]
    slot = pair["first"] + pair["size"]
    pair["size"] += 1
    successors[slot]["state"] = next_state
    return slot


@inlined
def has_room(tables: Tables) -> bool:
    """Whether any one more row would fit."""
    totals = tables.totals[0]
    return totals["pairs"] < len(tables.pairs) and totals["slots"] + totals["max_successors"] <= len(tables.successors)


@inlined
def _place_of(tables: Tables, number: int, next_state: int) -> int:
    """Where in the pair's list the successor is, or NONE."""
    found = NONE
    # Reading on to the end is quicker than a branch that cannot be predicted.
    for place, slot in enumerate(slots_of(tables, number)):
        keep_scalar()
        found = place if tables.successors[slot]["state"] == next_state else found
    return found


@kernel
def _locate(tables: Tables, state: int, action: int, next_state: int, weight: float) -> tuple[int, int]:
    """The pair's number and its successor's slot, each made if it is new."""
    totals, entry = tables.totals[0], find_slot(tables, state, action)
    if tables.lookup[entry] == NONE:
        pair = tables.pairs[totals["pairs"]]
        pair["state"], pair["action"] = state, action
        pair["next_pair"] = tables.states[state]["first_pair"]
        tables.lookup[entry] = tables.states[state]["first_pair"] = totals["pairs"]
        totals["pairs"] += 1
    number = nonnegative(tables.lookup[entry])
    pair, place = tables.pairs[number], _place_of(tables, number, next_state)
    if place != NONE:
        return number, pair["first"] + place
    if pair["size"] < totals["max_successors"]:
        return number, _add_successor(tables, number, next_state)
    return number, _replace_rarest(tables, number, next_state, weight)


@inlined
def count_row(tables: Tables, rows: NumberedRows, row: int, ages: bool, number: int, place: int) -> int:
    """Add one row, and return its pair's number. `number` and `place` say where it last belonged, or are NONE."""
    totals, state, next_state = tables.totals[0], rows.state[row], rows.next_state[row]
    count = rows.times[row] if len(rows.times) else 1.0
    weight = _age(tables, count) if ages and totals["half_life"] > 0 else count

    slot = NONE if place == NONE else tables.pairs[nonnegative(number)]["first"] + place
    if slot == NONE or tables.successors[nonnegative(slot)]["state"] != next_state:
        number, slot = _locate(tables, state, rows.action[row], next_state, weight)
    pair, successor = tables.pairs[nonnegative(number)], tables.successors[nonnegative(slot)]

    # Chan's update of a mean and a sum of squared deviations.
    deviation = rows.reward[row] - successor["reward"]
    share = weight / (successor["count"] + weight)
    pair["scatter"] += deviation * deviation * successor["count"] * share
    if len(rows.variance):
        pair["scatter"] += rows.variance[row] * weight
    successor["reward"] += deviation * share
    if totals["timed"]:
        discount = rows.discount[row] if len(rows.discount) and next_state != END else totals["gamma"]
        deviation = discount - successor["discount"]
        pair["discount_scatter"] += deviation * deviation * successor["count"] * share
        successor["discount"] += deviation * share
        if next_state != END:
            totals["going"] += weight
            totals["mean_discount"] += (discount - totals["mean_discount"]) * weight / totals["going"]
    successor["count"] += weight
    pair["count"] += weight
    tables.states[nonnegative(state)]["visits"] += weight
    totals["weight"] += weight
    totals["reward_min"] = min(totals["reward_min"], rows.reward[row])
    totals["reward_max"] = max(totals["reward_max"], rows.reward[row])
    if ages:
        totals["transitions"] += count
        if next_state != END:
            tables.states[nonnegative(next_state)]["arrivals"] += count
    return number


@inlined
def _survey(tables: Tables, rows: NumberedRows, first: int, numbers: np.ndarray, places: np.ndarray) -> None:
    """Find where the rows belong, one link at a time for all, so that their waits for memory overlap."""
    if tables.totals[0]["pairs"] > CACHED_PAIRS:
        for offset in range(len(places)):
            row = nonnegative(first + offset)
            prefetch(tables.pairs, tables.lookup[_home(tables.lookup, rows.state[row], rows.action[row])])
            prefetch(tables.states, rows.state[row])
            prefetch(tables.states, rows.next_state[row])
    for offset in range(len(places)):
        row = nonnegative(first + offset)
        number = numbers[row] = tables.lookup[nonnegative(find_slot(tables, rows.state[row], rows.action[row]))]
        if number != NONE:
            prefetch_successors(tables, number)
    for offset in range(len(places)):
        row = nonnegative(first + offset)
        places[offset] = NONE if numbers[row] == NONE else _place_of(tables, numbers[row], rows.next_state[row])


@kernel
def count_rows(
    tables: Tables, rows: NumberedRows, start: int, ages: bool, counted: np.ndarray, places: np.ndarray
) -> int:
    """Add rows from `start` while there is room, noting each one's pair. Returns the row it stopped at.

    It works in blocks as long as `places`, which is scratch.
    """
    for first in range(start, len(rows.state), len(places)):
        size = min(len(places), len(rows.state) - first)
        _survey(tables, rows, first, counted, places[:size])
        for offset in range(size):
            row = nonnegative(first + offset)
            if not has_room(tables):
                return row
            counted[row] = count_row(tables, rows, row, ages, counted[row], places[offset])
    return len(rows.state)


@kernel
def gather_successors(tables: Tables, order: np.ndarray, out: Successors, capped: bool) -> None:
    """Copy the successors of the pairs in `order` into `out`, end to end, with discounts `capped` or as counted."""
    used = 0
    for place, number in enumerate(order):
        if place + 16 < len(order):
            prefetch(tables.pairs, order[place + 16])
            prefetch_successors(tables, order[place + 8])
        for slot in slots_of(tables, number):
            successor = tables.successors[slot]
            out.state[used], out.weight[used] = successor["state"], successor["count"]
            out.reward[used], out.pushed[used] = successor["reward"], successor["pushed"]
            out.discount[used] = discount_of(tables, number, slot, 0.0) if capped else successor["discount"]
            used += 1
