"""The compiled primal-dual step: count, pull, solve the block, push."""

from typing import NamedTuple

import numpy as np

from spdstream.learners.tabular.block import penalize, soften, tie_width
from spdstream.learners.tabular.tables import (
    ARRIVALS_OF_A_TERMINAL,
    CACHED_PAIRS,
    END,
    NONE,
    NumberedRows,
    Tables,
    count_row,
    discount_of,
    find_slot,
    has_room,
    prefetch_successors,
    slots_of,
)
from spdstream.runtime.compiled import inlined, keep_scalar, kernel, nonnegative, prefetch

# `weight` and `samples` remember what was last added to the period's sums, so that it can be taken out.
STATE_ITERATE = np.dtype([(name, "f8") for name in ("value", "inflow", "weight")])
PAIR_ITERATE = np.dtype([(name, "f8") for name in ("q", "variance", "samples", "probability", "occupancy")])
# `steps` is the discounted number of decisions left; `following` is the period that comes next, or NONE.
PERIOD = np.dtype(
    [(name, "f8") for name in ("spread", "freedom", "weighted_value", "weight", "steps")] + [("following", "i8")]
)
SETTINGS = np.dtype([(name, "f8") for name in ("gamma", "caution", "charge_min", "charge_max")])


class Iterate(NamedTuple):
    settings: np.ndarray
    periods: np.ndarray
    states: np.ndarray  # [state, period]
    pairs: np.ndarray  # [pair, period]
    charge: np.ndarray  # by action: what the budgets' prices take off its reward
    scratch: np.ndarray  # six rows, as long as the list of actions
    cursors: np.ndarray  # scratch: a place in the list of pairs of each of a few states


@inlined
def _worth(tables: Tables, iterate: Iterate, state: int, period: int) -> float:
    if state == END or period == NONE:
        return 0.0
    own = iterate.states[nonnegative(state), nonnegative(period)]
    if own["weight"] > 0:
        return own["value"]
    sums = iterate.periods[period]
    if tables.states[state]["arrivals"] >= ARRIVALS_OF_A_TERMINAL or sums["weight"] <= 0:
        return 0.0
    return sums["weighted_value"] / sums["weight"]


@inlined
def _outcome(tables: Tables, iterate: Iterate, number: int, period: int) -> tuple[float, float]:
    """The pair's mean and variance of reward + γ v(next state)."""
    pair, gamma = tables.pairs[number], iterate.settings[0]["gamma"]
    following = iterate.periods[period]["following"]
    origin = first = second = squared_worth = 0.0
    for slot in slots_of(tables, number):
        successor = tables.successors[slot]
        worth = _worth(tables, iterate, successor["state"], following)
        outcome = successor["reward"] + discount_of(tables, number, slot, gamma) * worth
        squared_worth += successor["count"] * worth * worth
        if slot == pair["first"]:
            origin = outcome
        first += successor["count"] * (outcome - origin)
        second += successor["count"] * (outcome - origin) ** 2
    first /= pair["count"]
    second += pair["discount_scatter"] * squared_worth / pair["count"]
    return origin + first, max((second + pair["scatter"]) / pair["count"] - first * first, 0.0)


@inlined
def _pull(tables: Tables, iterate: Iterate, number: int, period: int) -> None:
    """q(i,a) ← the mean of r + γ v(j) over the pair's samples."""
    own, sums = iterate.pairs[number, period], iterate.periods[period]
    samples = tables.pairs[number]["count"] / tables.totals[0]["unit"]
    own["q"], variance = _outcome(tables, iterate, number, period)
    sums["spread"] += variance * samples - own["variance"] * own["samples"]
    sums["freedom"] += max(samples - 1, 0.0) - max(own["samples"] - 1, 0.0)
    own["variance"], own["samples"] = variance, samples


@inlined
def _log_noise(iterate: Iterate, period: int) -> float:
    return max(iterate.periods[period]["spread"], 0.0) / max(iterate.periods[period]["freedom"], 1.0)


@inlined
def _solve_block(tables: Tables, iterate: Iterate, state: int, period: int) -> None:
    """π(a|i) ∝ b(a|i) exp((q − penalty − price) / T), and v(i) ← the soft maximum of the same scores."""
    totals, settings, sums = tables.totals[0], iterate.settings[0], iterate.periods[period]
    scratch = iterate.scratch
    count, q, score, variance, penalty, policy = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    size, number = 0, tables.states[state]["first_pair"]
    while number != NONE:
        pair, stored = tables.pairs[nonnegative(number)], iterate.pairs[nonnegative(number), period]
        count[size], q[size], variance[size] = pair["count"] / totals["unit"], stored["q"], stored["variance"]
        score[size] = stored["q"] - iterate.charge[nonnegative(pair["action"])]
        size, number = size + 1, pair["next_pair"]

    temperature = penalize(count[:size], q, variance, _log_noise(iterate, period), settings["caution"], penalty)
    for action in range(size):
        score[action] -= penalty[action]
    low = min(totals["reward_min"] - settings["charge_max"], 0.0)
    high = max(totals["reward_max"] - settings["charge_min"], 0.0)
    value = soften(count[:size], score, temperature, tie_width(low, high, sums["steps"]), policy)
    value = min(max(value, low * sums["steps"]), high * sums["steps"])

    own, weight = iterate.states[state, period], tables.states[state]["visits"] / totals["unit"]
    sums["weighted_value"] += weight * value - own["weight"] * own["value"]
    sums["weight"] += weight - own["weight"]
    own["value"], own["weight"] = value, weight
    number = tables.states[state]["first_pair"]
    for action in range(size):
        iterate.pairs[nonnegative(number), period]["probability"] = policy[action]
        number = tables.pairs[nonnegative(number)]["next_pair"]


@inlined
def _reaching(tables: Tables, number: int, slot: int) -> float:
    """P(j|i,a), times the successor's own discount if it has one."""
    return tables.successors[slot]["count"] / tables.pairs[number]["count"] * discount_of(tables, number, slot, 1.0)


@inlined
def _push(tables: Tables, iterate: Iterate, number: int) -> None:
    """λ(i,a) ← (ξ(i) + inflow(i)) π(a|i), and each successor's inflow changes by γ P(j|i,a) times λ's change."""
    pair, gamma = tables.pairs[number], iterate.settings[0]["gamma"]
    slots = slots_of(tables, number)
    for period in range(len(iterate.periods)):
        own, following = iterate.pairs[number, period], iterate.periods[period]["following"]
        start = tables.states[pair["state"]]["visits"] / tables.totals[0]["weight"] if period == 0 else 0.0
        occupancy = (start + max(iterate.states[pair["state"], period]["inflow"], 0.0)) * own["probability"]
        for slot in slots:
            successor = tables.successors[slot]
            if successor["state"] != END and following != NONE:
                share = np.float32(_reaching(tables, number, slot))
                change = occupancy * share - own["occupancy"] * successor["pushed"]
                iterate.states[nonnegative(successor["state"]), nonnegative(following)]["inflow"] += gamma * change
        own["occupancy"] = occupancy
    for slot in slots:
        keep_scalar()
        tables.successors[slot]["pushed"] = _reaching(tables, number, slot)


@inlined
def _prefetch_pairs(tables: Tables, iterate: Iterate, pairs: np.ndarray, place: int, period: int) -> None:
    """A step needs its pair, then the successors, then their values: fetch each a stage early."""
    if place + 12 < len(pairs):
        prefetch(tables.pairs, pairs[place + 12])
        prefetch(iterate.pairs, pairs[place + 12] * len(iterate.periods) + period)
        prefetch_successors(tables, pairs[place + 8])
        state = tables.pairs[nonnegative(pairs[place + 8])]["state"]
        prefetch(tables.states, state)
        prefetch(iterate.states, state * len(iterate.periods) + period)
        for slot in slots_of(tables, pairs[place + 4]):
            prefetch(iterate.states, tables.successors[slot]["state"] * len(iterate.periods) + period)


@inlined
def _prefetch_blocks(tables: Tables, iterate: Iterate, states: np.ndarray, period: int) -> None:
    """Walk the states' lists of pairs side by side, so that their waits for memory overlap."""
    cursors, walking = iterate.cursors, True
    for place, state in enumerate(states):
        cursors[place] = tables.states[state]["first_pair"]
    while walking:
        walking = False
        for place in range(len(states)):
            if cursors[place] != NONE:
                prefetch(iterate.pairs, cursors[place] * len(iterate.periods) + period)
                cursors[place], walking = tables.pairs[nonnegative(cursors[place])]["next_pair"], True
                prefetch(tables.pairs, cursors[place])


@inlined
def _step(tables: Tables, iterate: Iterate, pairs: np.ndarray, states: np.ndarray) -> None:
    uncached, group = len(pairs) > 1 and tables.totals[0]["pairs"] > CACHED_PAIRS, len(iterate.cursors)
    for back in range(len(iterate.periods)):
        period = nonnegative(len(iterate.periods) - 1 - back)
        for place in range(len(pairs)):
            if uncached:
                _prefetch_pairs(tables, iterate, pairs, place, period)
            _pull(tables, iterate, nonnegative(pairs[place]), period)
        for place in range(len(states)):
            if uncached and place % group == 0:
                _prefetch_blocks(tables, iterate, states[place : place + group], period)
            _solve_block(tables, iterate, nonnegative(states[place]), period)
    for place in range(len(pairs)):
        if uncached:
            _prefetch_pairs(tables, iterate, pairs, place, 0)
        _push(tables, iterate, nonnegative(pairs[place]))


@kernel
def step_pairs(tables: Tables, iterate: Iterate, pairs: np.ndarray, states: np.ndarray) -> None:
    """One step on each of `pairs`, whose states are `states`."""
    _step(tables, iterate, pairs, states)


@kernel
def step_rows(tables: Tables, iterate: Iterate, rows: NumberedRows, start: int, pair: np.ndarray) -> int:
    """Count and step, row by row, while there is room. Returns the row it stopped at."""
    for row in range(start, len(rows.state)):
        if not has_room(tables):
            return row
        pair[0] = count_row(tables, rows, row, True, NONE, NONE)
        _step(tables, iterate, pair, rows.state[row : row + 1])
    return len(rows.state)


@kernel
def measure_residuals(tables: Tables, iterate: Iterate, residuals: np.ndarray) -> None:
    """By state: the most that a step would change the q of any of its pairs."""
    for number in range(tables.totals[0]["pairs"]):
        state = tables.pairs[number]["state"]
        for period in range(len(iterate.periods)):
            change = _outcome(tables, iterate, number, period)[0] - iterate.pairs[number, period]["q"]
            residuals[state] = max(residuals[state], abs(change))


@kernel
def step_states(tables: Tables, iterate: Iterate, states: np.ndarray, pairs: np.ndarray) -> None:
    """One step on all the pairs of each state in turn. `pairs` is scratch."""
    for place in range(len(states)):
        size, number = 0, tables.states[states[place]]["first_pair"]
        while number != NONE:
            pairs[size], size, number = number, size + 1, tables.pairs[nonnegative(number)]["next_pair"]
        step_pairs(tables, iterate, pairs[:size], states[place : place + 1])


@kernel
def push_anew(tables: Tables, iterate: Iterate) -> None:
    """Work out every inflow from the occupancies as they stand."""
    for number in range(tables.totals[0]["pairs"]):
        for slot in slots_of(tables, number):
            successor = tables.successors[slot]
            successor["pushed"] = _reaching(tables, number, slot)
            for period in range(len(iterate.periods)):
                following = iterate.periods[period]["following"]
                if successor["state"] != END and following != NONE:
                    flow = iterate.pairs[number, period]["occupancy"] * successor["pushed"]
                    iterate.states[successor["state"], following]["inflow"] += iterate.settings[0]["gamma"] * flow


@kernel
def standard_errors(
    tables: Tables, iterate: Iterate, rows: NumberedRows, least_samples: float, pairs: np.ndarray, errors: np.ndarray
) -> None:
    """How far each row lies from its pair's prediction, in deviations. Thin pairs get the number NONE."""
    gamma, following = iterate.settings[0]["gamma"], iterate.periods[0]["following"]
    floor = tie_width(tables.totals[0]["reward_min"], tables.totals[0]["reward_max"], iterate.periods[0]["steps"])
    for row in range(len(rows.state)):
        pairs[row] = NONE
        if min(rows.state[row], rows.action[row]) < 0 or rows.next_state[row] < END:
            continue
        number = tables.lookup[find_slot(tables, rows.state[row], rows.action[row])]
        if number == NONE or tables.pairs[number]["count"] < least_samples * tables.totals[0]["unit"]:
            continue
        mean, variance = _outcome(tables, iterate, number, 0)
        discount = rows.discount[row] if len(rows.discount) else gamma
        error = rows.reward[row] + discount * _worth(tables, iterate, rows.next_state[row], following) - mean
        pairs[row] = number
        errors[row] = error / (np.sqrt((variance + _log_noise(iterate, 0)) / 2) + 100 * floor + 1e-300)
