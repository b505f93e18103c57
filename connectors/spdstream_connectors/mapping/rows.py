"""Reads a table as transitions, as decisions, or as outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np

from spdstream.data.batch import Batch, check_numbers
from spdstream.data.columns import Coded, Problems, converted, joined, unlabelled
from spdstream.data.frame import Frame
from spdstream.data.labels import Label, label_key, label_text
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.transition import plain_name
from spdstream.forecast.probabilities import always_that_of
from spdstream_connectors.episodes.events import DECISION, OUTCOME, SIGHTING, TimedRows, with_chances
from spdstream_connectors.mapping.cells import TextCells
from spdstream_connectors.mapping.dates import Dates
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader, Table


class RowReader:
    def __init__(self, fields: Fields, limits: Limits) -> None:
        self.fields, self._limits = fields, limits
        self.dates = Dates(fields.date_order, fields.timezone, fields.time_counts)
        self._terminal = {key for text in fields.terminal for key in _spellings(text)}
        self._costs = {key: cost for text, cost in fields.action_costs.items() for key in _spellings(text)}
        self.probability_of: Label | None = None  # the action whose probability every row gives, whichever it took

    def wanted(self, table: Table, problems: Problems) -> Table:
        """The rows that pass --where. One that is not `learnable` is of use only in an episode."""
        excludes = "learnable" in table.layout.roles and not self.fields.episode
        if not (self.fields.where or excludes):
            return table
        reading, passed = self._reader(table), np.ones(len(table.origin), bool)
        if self.fields.where:
            passed &= reading.flags("where")
        if excludes:
            passed &= reading.flags("learnable")
        reading.report(problems)
        return table.only(passed)

    def ids(self, table: Table) -> np.ndarray:
        """As keys. A row without one is never a repeat."""
        return self._reader(table).keys("id", np.zeros(len(table.origin), bool))

    def transitions(self, table: Table, problems: Problems) -> Batch:
        reading = self._reader(table)
        state, action = reading.states(), reading.labels("action")
        done = _endings(reading, table)[0] | (not reading.has("next_state") and not reading.has("next_features"))
        next_state = reading.labels("next_state", ~done)
        count, variance = reading.numbers("count", default=1), reading.numbers("reward_variance", default=0)
        frames: tuple[Frame | None, Frame | None] = (None, None)
        if self.fields.features:
            frames = (reading.frame("features"), reading.frame("next_features", ~done))
        elif self.fields.bins and count is None:
            frames = (reading.binned_frame("state"), reading.binned_frame("next_state"))
        done = done | self.are_terminal(next_state)
        batch = Batch(state, action, next_state, self.rewards(reading), done, count, variance, frames[0], frames[1])
        unit = reading.keys("cluster") if self.fields.cluster else None
        chance = reading.probabilities(of=self.probability_of)
        batch = replace(batch, time=reading.times(self.dates), unit=unit, probability=chance)
        return self._finished(batch, reading, table, problems)

    def decisions(self, table: Table, problems: Problems) -> TimedRows:
        """Rows of episodes, which have no next state yet."""
        reading, fields = self._reader(table), self.fields
        columns: dict[str, Any] = {"unit": reading.keys("episode")}
        columns["cluster"] = reading.keys("cluster") if fields.cluster else columns["unit"]
        if fields.step:
            numbers = converted(reading.labels("step"), _step_number, reading.problems)
            columns["number"] = np.array([number or 0 for number in numbers.values], np.int64)[numbers.codes]
        batch, acts, cut = self._of_episodes(reading, table, problems)
        columns |= {"time": np.nan if batch.time is None else batch.time, "done": batch.done, "cut": cut}
        columns |= {"kind": np.where(acts, DECISION, SIGHTING), "reward": np.where(acts, batch.reward, 0.0)}
        rows = TimedRows.of(table.order, (batch.state, batch.action), batch.fields, **columns)
        return rows if batch.probability is None else replace(rows, fields=with_chances(rows.fields, batch.probability))

    def outcomes(self, table: Table, problems: Problems) -> TimedRows:
        reading, blank = self._reader(table), unlabelled(len(table.origin))
        units = reading.keys("episode")
        times, dated = self.dates.of_outcomes(reading.moments(self.dates))
        done = reading.flags("done")
        rewards = self.rewards(reading, ~(done & reading.empty("reward") & reading.empty("cost")))
        batch = self._finished(Batch(blank, blank, blank, np.nan_to_num(rewards), done), reading, table, problems)
        return TimedRows.of(
            table.order, kind=OUTCOME, unit=units, time=times, dated=dated, reward=batch.reward, done=done
        )

    def settle_probabilities(self, tables: list[Table]) -> None:
        """Learn from a log's first rows whether their probabilities are always those of one of two actions."""
        readings = [self._reader(self.wanted(one, Problems())) for one in tables if "probability" in one.layout.roles]
        found = [(one.labels("action"), one.numbers("probability", default=np.nan)) for one in readings]
        if known := [(action, chance) for action, chance in found if chance is not None]:
            actions, chances = zip(*known, strict=True)
            self.probability_of = always_that_of(joined(actions), np.concatenate(chances))

    def costs_of(self, actions: Coded) -> np.ndarray:
        return np.array([self._costs.get(_key(action), 0.0) for action in actions.values])[actions.codes]

    def check_rewards(self, batch: Batch, problems: Problems) -> None:
        check_numbers(batch, self._limits, problems)
        if bounds := self.fields.reward_range:
            outside = (batch.reward < bounds[0]) | (batch.reward > bounds[1])
            problems.note(outside, lambda row: self._out_of_range(batch.reward[row]))

    def _reader(self, table: Table) -> RoleReader:
        return RoleReader(table, self.fields, self._limits)

    def _of_episodes(
        self, reading: RoleReader, table: Table, problems: Problems
    ) -> tuple[Batch, np.ndarray, np.ndarray]:
        """Rows that have no next state yet, whether each has an action, and whether its episode is cut after it."""
        state, (done, truncated) = reading.states(), _endings(reading, table)
        terminal = self.are_terminal(state)
        # An episode's last observation has a state, but no decision.
        acts = ~(terminal | (reading.empty("action") & reading.empty("reward") & reading.empty("cost")))
        if "action" in table.layout.lacking and len(table.layout.idle) > 1:  # or has one, under other names
            acts |= ~(terminal | done | truncated)
        ends = done | terminal | self.fields.one_step
        if "learnable" in table.layout.roles:  # the ledger's export: such a row is still the next state of another
            learnable = reading.flags("learnable")
            acts, ends = acts & learnable, (ends & learnable) | terminal
        batch = Batch(state, reading.labels("action", acts), state, self.rewards(reading, acts), ends)
        batch = replace(batch, probability=reading.probabilities(acts, self.probability_of))
        if self.fields.features or self.fields.bins:
            raw = reading.frame("features") if self.fields.features else reading.binned_frame("state")
            batch = replace(batch, fields=raw)
        return self._finished(replace(batch, time=reading.times(self.dates)), reading, table, problems), acts, truncated

    def rewards(self, reading: RoleReader, needed: np.ndarray | None = None) -> np.ndarray:
        default = (
            0.0 if self.fields.outcomes_follow and self.fields.missing_reward is None else self.fields.missing_reward
        )
        reward, cost = reading.numbers("reward", needed, default), reading.numbers("cost", needed, default and 0.0)
        if cost is None:
            return np.full(reading.size, default or 0.0) if reward is None else reward
        return (0.0 if reward is None else reward) - cost

    def _finished(self, batch: Batch, reading: RoleReader, table: Table, problems: Problems) -> Batch:
        """Checks the numbers, reports the bad rows, and charges the actions' costs."""
        self.check_rewards(batch, reading.problems)
        if "action" in table.layout.doubted and any(isinstance(label, tuple) for label in batch.action.values):
            text = f"the field {quoted(table.layout.names()['action'])} holds a list; set --action"
            reading.problems.note(np.ones(len(batch), bool), lambda row: Refused(text, Reason.MISSING_FIELD))
        reading.report(problems)
        return replace(batch, reward=batch.reward - self.costs_of(batch.action)) if self._costs else batch

    def _out_of_range(self, reward: float) -> Refused:
        bounds = ",".join(f"{bound:g}" for bound in self.fields.reward_range or ())
        return Refused(f"reward {reward:g} is outside --reward-range {bounds}", Reason.REWARD_RANGE)

    def are_terminal(self, states: Coded) -> np.ndarray:
        if not self._terminal:
            return np.zeros(len(states), bool)
        return np.array([_key(state) in self._terminal for state in states.values], bool)[states.codes]


def _endings(reading: RoleReader, table: Table) -> tuple[np.ndarray, np.ndarray]:
    done, truncated = reading.flags("done"), reading.flags("truncated")
    # Beside `truncated`, a field called `done` means either ending; one called `terminated` means a true one.
    if "truncated" in table.layout.roles and "termina" not in plain_name(table.layout.names().get("done", "")):
        done = done & ~truncated
    return done, truncated


def _step_number(label: Label | None) -> int:
    number = int(label) if isinstance(label, str) and label.isdecimal() else label_key(label or 0)
    if not isinstance(number, int):
        raise Refused(f"step must be a whole number that grows by 1; got {quoted(label)}; for times, use --time")
    return (number + 2**63) % 2**64 - 2**63  # a huge one wraps, and still rises by 1


def _key(label: Label | None) -> Label:
    return label_key(label_text(label) if isinstance(label, tuple) else "" if label is None else label)


def _spellings(text: str) -> set[Label]:
    """The keys of the labels that a command line's text may mean. A tuple's key is its text, as `show` prints it."""
    parts = ", ".join(part.strip(" \"'") for part in text.strip("()[]").split(","))
    return {label_key(text), TextCells(Limits()).label(text, "a label"), f"({parts})"}
