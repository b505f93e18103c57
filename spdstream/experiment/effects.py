"""What each action, and each value of a part, earns over the default, from the decisions that were left to chance.

Of the decisions that took one of a set of actions or the default, e is the set's share of their two probabilities, and
W says that it was taken. The effect is Σ (W − e)(Y − Ȳ) / Σ (W − e) W, and its error is clustered by unit.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
from scipy.special import stdtrit

from spdstream.data.labels import Label, label_key, label_text, logged_label
from spdstream.experiment.enrolment import json_path
from spdstream.ledger.reader import Reader
from spdstream.ledger.steps import Reckoning

_DRAWN = ["action", "default", "actions", "probabilities"]
_MOST_ROWS = 300_000
_MOST_ACTIONS, _MOST_SEGMENTS = 50, 10
_LEAST_UNITS = 10  # on each side


class Segment(msgspec.Struct, frozen=True):
    field: str
    value: str


class Effect(msgspec.Struct, frozen=True):
    """On one decision's own money. `part` is None for a whole action. `decisions` counts those that took it."""

    part: str | None
    value: str
    segment: Segment | None
    effect: float
    low: float
    high: float
    decisions: int


def effects(
    reader: Reader, reckoning: Reckoning, since: float, until: float, parts: Sequence[str], segments: Sequence[str]
) -> list[Effect]:
    chosen = f"time >= $since AND time < $until AND probability < 1 AND {reckoning.learnable(reader)}"
    share = _MOST_ROWS / max(reader.value(f"SELECT count(*) FROM steps WHERE {chosen}", since=since, until=until), 1)
    paths = {f"path{k}": json_path(field) for k, field in enumerate(segments)}
    rows = reader.table(
        f"""SELECT unit_key, reward, to_json(json_extract(draw, {_DRAWN}))::TEXT AS draw
            {"".join(f", coalesce(state::JSON ->> ${name}, 'missing') AS {name}" for name in paths)}
        FROM steps WHERE {chosen} AND hash(unit_key) / 2 ** 64 < $share""",
        since=since,
        until=until,
        share=share,
        **paths,
    ).combine_chunks()
    if not len(rows):
        return []
    coded, reward = rows["draw"].chunk(0).dictionary_encode(), rows["reward"].to_numpy()
    draws, kinds = [_Draw(text) for text in coded.dictionary.to_pylist()], coded.indices.to_numpy()
    units = np.unique(rows["unit_key"].to_numpy(), return_inverse=True)[1]
    groups: dict[Segment | None, np.ndarray] = {None: np.ones(len(rows), bool)}
    for field, name in zip(segments, paths, strict=True):
        values, places, counts = np.unique(rows[name].to_pylist(), return_inverse=True, return_counts=True)
        groups |= {Segment(field, str(values[k])): places == k for k in sorted(np.argsort(-counts)[:_MOST_SEGMENTS])}
    found = []
    for part, value, members in _sets(draws, np.bincount(kinds), parts):
        taken, chance = np.array([draw.within(members) for draw in draws])[kinds].T
        for segment, own in groups.items():
            own = own & ~np.isnan(chance)
            if estimate := _estimate(taken[own], chance[own], reward[own], units[own]):
                found.append(Effect(part, value, segment, *estimate, int(taken[own].sum())))
    return found


class _Draw:
    def __init__(self, text: str) -> None:
        action, default, actions, probabilities = msgspec.json.decode(text)
        self.action, self.default = _key(action), None if default is None else _key(default)
        self.chances = dict(zip(map(_key, actions or ()), probabilities or (), strict=False))

    def within(self, members: frozenset[Label]) -> tuple[float, float]:
        """W and e, which is NaN if this decision says nothing of that set."""
        own = sum(chance for action, chance in self.chances.items() if action in members and action != self.default)
        usual = self.chances.get(self.default, 0.0) if self.default is not None else 0.0
        is_taken = self.action in members and self.action != self.default
        return is_taken, own / (own + usual) if own and usual and (is_taken or self.action == self.default) else np.nan


def _key(action: Any) -> Label:
    return label_key(logged_label(action, "action"))


def _sets(draws: list[_Draw], counts: np.ndarray, parts: Sequence[str]) -> Iterator[tuple[str | None, str, frozenset]]:
    sizes: dict[Label, int] = {action: 0 for draw in draws for action in draw.chances}
    for draw, count in zip(draws, counts.tolist(), strict=True):
        sizes[draw.action] = sizes.get(draw.action, 0) + count
    whole = [action for action in sizes if isinstance(action, tuple) and len(action) == len(parts)]
    for place, part in enumerate(parts):
        for value in sorted({action[place] for action in whole}, key=str)[:_MOST_ACTIONS]:
            yield part, str(value), frozenset(action for action in whole if action[place] == value)
    for action in sorted(sorted(sizes, key=lambda one: -sizes[one])[:_MOST_ACTIONS], key=label_text):
        yield None, label_text(action), frozenset([action])


def _estimate(
    taken: np.ndarray, chance: np.ndarray, reward: np.ndarray, units: np.ndarray
) -> tuple[float, float, float] | None:
    if (fewest := min(len(np.unique(units[(taken == side)])) for side in (0, 1))) < _LEAST_UNITS or not reward.any():
        return None
    surprise = taken - chance
    centred = reward - np.average(reward[taken == 0], weights=chance[taken == 0])
    effect = float(surprise @ centred / (surprise @ taken))
    errors = centred - effect * taken
    clustered = (np.bincount(units, surprise * errors) ** 2).sum()
    # A rare action may not have met a large order yet, so it is taken to vary at least as the rest does.
    spread = np.sqrt(max(clustered, surprise @ surprise * errors.var())) / (surprise @ taken)
    width = float(stdtrit(fewest - 1, 0.98) * spread)
    return effect, effect - width, effect + width
