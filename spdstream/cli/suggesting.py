"""The command that a table's columns suggest. What their names and values leave open, it asks."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spdstream.cli import settings
from spdstream.cli.reshaping import reshaping
from spdstream.data.cells import Cell, as_number, as_text
from spdstream.data.labels import as_argument
from spdstream.data.transition import listed, plain_name, usual_spellings
from spdstream_connectors.mapping.wide import staged, stages_of

OPEN = "FIELD"
_ENOUGH_ROWS, _MOST_ACTIONS, _LEAST_UNITS = 50, 50, 6
_UNITS = "user|customer|cust|client|account|visitor|member|player|patient|student|subject|participant|person|unit|who"
# By role, from the likeliest names. Each is a pattern for whole words of a name.
_NAMES = {
    "action": ["actions?|^a$|^act$", "treat(ment|ed)?|trt|arm|variant|offer|choice|decision|intervention|dose",
               "condition|version|group|segment|campaign"],
    "reward": ["rewards?|^r$", "profit|margin", "revenue|payout|payoff|sales|spend|gain|outcome|^y$",
               "conver(t|ted|sions?)|click(s|ed)?|purchased?|bought|success"],
    "episode": ["episode|traj(ectory)?", f"^({_UNITS}|machine|device)( ?(pseudo )?(id|key|no))?$|^(anonymous ?|u)id$",
                "^(case|game|session)( ?id)?$|^id$"],
    "time": ["time(stamp)?|date(time)?|^ts$|at$|^day$"],
    "step": ["^(step|trial|t|stage|round|turn|period|week|day|month|visit|wave|timestep)( ?(no|number|index))?$"],
    "done": ["done|churn(ed)?|termina(l|ted)|ended"],
    "event": ["^(event|type|kind|event ?(name|type))$"],
}  # fmt: skip
_RESULTS = "quality|score|rating|amount|value|total|response|result"  # these are often known beforehand too
_OUTCOMES = "|".join([*_NAMES["reward"], *_NAMES["done"], "^next|next$|after|post|cost|truncated|timeouts?"])
_EARLIER = "^(state|obs|observation|context|features?|x)|prev(ious)?|past|last|prior|pre|before|baseline|history|lag"
_ID = rf"id|uid|uuid|guid|index|^unnamed|({_UNITS}|session|device|order|item|product|row) ?(id|key|no)$"


@dataclass(frozen=True, eq=False)
class Column:
    """`kind` is flag, number, time, text or empty."""

    name: str
    kind: str
    cells: list[Cell]
    distinct: list[Cell]

    def is_named(self, pattern: str) -> bool:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|[\s._-]+", " ", self.name).casefold().strip()
        return bool(re.search(rf"\b(?:{pattern})\b", words))

    @property
    def is_amount(self) -> bool:
        return self.kind in ("number", "flag") and not self.is_id

    @property
    def is_id(self) -> bool:
        """By its name, or as whole numbers that never repeat and only rise, as a row's number does."""
        if self.is_named(_ID) or (self.is_named(f"^({_UNITS})$") and _could_be_a_unit(self)):
            return True
        if self.kind != "number" or len(self.distinct) < max(len(self.cells), _ENOUGH_ROWS):
            return False
        return all(one % 1 == 0 and one < other for one, other in pairwise(map(as_number, self.distinct)))

    @property
    def repeats(self) -> bool:
        return len(self.distinct) < 0.9 * len(self.cells)

    @property
    def has_gaps(self) -> bool:
        return None in self.cells


def suggestion(given: settings.Fit, path: str, columns: list[Column]) -> list[str]:
    """The lines to print."""
    names = [column.name for column in columns]
    if stages := _stages(given, columns):
        outcomes = [c.name for c in columns if c.is_amount and c.is_named("|".join(_NAMES["reward"]))]
        usable = [c.name for c in columns if _is_feature(c)]
        return reshaping(path, names, stages, given.reward, outcomes, usable)
    guess = _Guess(given, columns)
    words = [word for flag, value in guess.flags.items() for word in (f"--{flag}", value) if word is not None]
    return [
        "A guess, which was not run. Check that every feature was known before the action:",
        f"  spdstream fit {' '.join(map(as_argument, [path, *words]))}",
        *guess.questions,
    ]


def _stages(given: settings.Fit, columns: list[Column]) -> list[str]:
    """The actions of a table that has one row for each unit."""
    names, pattern = [column.name for column in columns], "|".join(_NAMES["action"][:2])
    if not given.action and any(c.is_named(pattern) and not staged(c.name) for c in columns):
        return []
    stems = ((c.name, Column(own[0], c.kind, [], [])) for c in columns if (own := staged(c.name)))
    for name in given.action.split(",") if given.action else (name for name, stem in stems if stem.is_named(pattern)):
        stages = list(stages_of(name, names).values())
        cells = [column.cells for column in columns if column.name in stages]
        is_one_hot = all(row.count(1.0) == 1 and row.count(0.0) == len(row) - 1 for row in zip(*cells, strict=True))
        if len(stages) > 1 and not is_one_hot:
            return stages
    return []


def _is_feature(column: Column) -> bool:
    """Whether its values could be."""
    return (
        len(column.distinct) > 1
        and not column.is_id
        and (column.is_amount or (column.kind == "text" and column.repeats))
    )


class _Guess:
    """`flags` has None for one without a value. Each that is OPEN has one of the `questions`."""

    def __init__(self, given: settings.Fit, columns: list[Column]) -> None:
        self._given, self._columns = given, columns
        self._free = [column for column in columns if len(column.distinct) > 1]
        self.flags: dict[str, str | None] = {"features": None}
        self.questions: list[str] = []
        self._nexts = [c for c in columns if c.is_named("^next|next$|^new (state|obs)")]
        self._free = [c for c in self._free if c not in self._nexts and not _is_a_probability(c)]
        action = self._choose("action", _could_be_the_action)
        event = self._event(action)
        if event:  # every order may have the same price
            self._free += [c for c in columns if len(c.distinct) == 1 and c.has_gaps and c.is_amount]
        after = columns[columns.index(action) + 1 :] if action else []
        weak = [c for c in after if c.is_named(_RESULTS)]
        reward = self._choose("reward", lambda c: c.is_amount and not c.is_named(_EARLIER), weak)
        episode = self._order(needed=bool(event))
        if event:
            self._one_table(event, action, reward)
        elif reward and reward.has_gaps and not (episode or given.missing_reward is not None):
            self.flags["missing-reward"] = "0"
            self.questions.append(
                f"Does an empty {reward.name!r} mean that nothing was earned? If not, mend those rows."
            )
        is_sequential = bool(self._nexts or (episode and not event)) and not given.one_step
        if is_sequential:
            self._choose("done", lambda c: c.kind == "flag", needed=False)
        else:
            self.flags["one-step"] = None
        self._features(action, reward, needed=is_sequential)

    def _choose(
        self, role: str, fits: Callable[[Column], bool], last: Sequence[Column] = (), needed: bool = True
    ) -> Column | None:
        """The one column with the likeliest name, or else among the `last`. Of several, it asks."""
        fitting = list(filter(fits, self._free))
        tiers = [[c for c in fitting if c.is_named(pattern)] for pattern in _NAMES[role]]
        best = next(filter(None, [*tiers, [c for c in fitting if c in last]]), [])
        if name := getattr(self._given, role):
            best, self.flags[role] = [c for c in self._columns if c.name == name], name
        elif len(best) == 1:
            self.flags[role] = best[0].name
        elif best or needed:
            self.flags[role] = OPEN
            names = [c.name for c in best or fitting]
            answers = f"It could be {listed(names, 8)}." if names else "None seems to be."
            self.questions.append(f"Which field is the {role}? {answers}")
        self._free = [c for c in self._free if c not in best]
        return best[0] if len(best) == 1 else None

    def _order(self, needed: bool) -> bool:
        """Whether the rows form episodes."""
        episode = (
            None
            if self._nexts
            else self._choose("episode", lambda c: _could_be_a_unit(c) and (c.repeats or needed), needed=needed)
        )
        steps = [c for c in self._free if episode and not needed and c.kind == "number" and _counts_up(c, episode)]
        if not self._choose("step", steps.__contains__, needed=False):
            dates = [c for c in self._free if c.kind == "time" or (c.kind == "number" and _is_epoch(c))]
            self._choose("time", dates.__contains__, dates, needed=needed)
        self._free = [c for c in self._free if not (episode and c.is_named(_NAMES["episode"][-1]))]
        return "episode" in self.flags

    def _event(self, action: Column | None) -> Column | None:
        """The field that tells decisions from outcomes, in one table of both."""
        for column in self._free if not self._given.outcomes else ():
            is_telling = column.is_named("event") or (action is not None and action.has_gaps)
            if column.is_named(_NAMES["event"][0]) and column.kind == "text" and is_telling:
                self._free.remove(column)
                return column
        return None

    def _one_table(self, event: Column, action: Column | None, reward: Column | None) -> None:
        name = event.name if re.fullmatch(r"[\w.]+", event.name) else f"`{event.name}`"
        self.flags["outcome-reward"] = self.flags.pop("reward")
        for flag, column, what in (("where", action, "a decision"), ("outcome-where", reward, "an outcome")):
            cells = zip(event.cells, column.cells if column else event.cells, strict=True)
            kinds = list(dict.fromkeys(as_text(kind) for kind, cell in cells if cell is not None))
            self.flags[flag] = getattr(self._given, flag.replace("-", "_")) or (
                f"{name} == {kinds[0] if len(kinds) == 1 else 'VALUE'!r}"
            )
            if "'VALUE'" in (self.flags[flag] or ""):
                self.questions.append(f"Which {event.name!r} is {what}? It could be {listed(kinds, 8)}.")
        if reward is None:
            self.questions.append("If each outcome is worth 1, repeat the expression of --outcome-where as its reward.")
        deciding = [place for place, cell in enumerate((action or event).cells) if cell is not None]
        self._free = [c for c in self._free if len({c.cells[place] for place in deciding}) > 1]

    def _features(self, action: Column | None, reward: Column | None, needed: bool) -> None:
        """Only those that are named as earlier, or stand before the action while the reward stands after it."""
        place, usable = self._columns.index, list(filter(_is_feature, self._free))
        usable = [c for c in usable if c.is_named(_EARLIER) or not c.is_named(_OUTCOMES)]
        is_in_order = action is not None and reward is not None and place(action) < place(reward)
        before = self._columns[: place(action)] if action and is_in_order else []
        sure = [c for c in usable if c.is_named(_EARLIER) or (c in before and not _gives_away(c, reward))]
        if self._nexts:
            followed = {re.sub("next|new", "", plain_name(c.name)).strip(".") for c in self._nexts}
            sure = usable = [c for c in self._columns if plain_name(c.name) in followed and len(c.distinct) > 1]
        names = self._given.features or self._given.state or [c.name for c in sure]
        if names or needed:
            self.flags["features"] = ",".join(names) or OPEN
        else:
            del self.flags["features"]
        if (unsure := [c.name for c in usable if c.name not in names]) or (needed and not names):
            candidates = f" It could be {listed(unsure)}." * bool(unsure)
            self.questions.append(
                f"What{' else' * bool(names)} was known before the action, for --features?{candidates}"
            )


def _could_be_the_action(column: Column) -> bool:
    is_few = len(column.distinct) <= _MOST_ACTIONS and column.repeats
    return is_few and column.kind != "time" and not column.is_named(_EARLIER)


def _could_be_a_unit(column: Column) -> bool:
    """A `customer` who is new or returning, and a `member` who is one or not, are features."""
    return column.kind != "flag" and (column.is_named(_ID) or len(column.distinct) >= _LEAST_UNITS)


def _is_a_probability(column: Column) -> bool:
    return plain_name(column.name) in usual_spellings("probability")


def _is_epoch(column: Column) -> bool:
    return column.is_named(_NAMES["time"][0]) and min(map(as_number, column.distinct)) > 1e7


def _counts_up(step: Column, episode: Column) -> bool:
    """Whether it nearly always rises by 1 within each episode, and never repeats there."""
    steps = defaultdict(list)
    for unit, cell in zip(episode.cells, step.cells, strict=True):
        steps[unit].append(as_number(cell))
    rises = np.concatenate([np.diff(np.sort(own)) for own in steps.values()])
    return bool(len(rises) and rises.all() and np.mean(rises == 1) > 0.9)


def _gives_away(column: Column, reward: Column | None) -> bool:
    """Whether it all but fixes the reward, or whether there is one, as only an outcome would."""
    if reward is None or not column.is_amount:
        return False
    own, paid = (np.nan_to_num(list(map(as_number, one.cells))) for one in (column, reward))
    if not (own.std() and paid.std()):
        return False
    return bool(abs(np.corrcoef(own, paid)[0, 1]) > 0.98 or ((paid == 0).any() and np.array_equal(own == 0, paid == 0)))
