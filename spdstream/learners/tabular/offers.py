"""Which actions were on offer in each state, so that explorers can tell a barred action from an untried one."""

from collections import Counter, defaultdict

import numpy as np

from spdstream.data.columns import Coded
from spdstream.data.labels import Label, label_key, to_label
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.runtime.storage import StateDict

_MOST_LISTED = 64  # actions for each state
_VISITS_TO_TRY = 10  # for each action: where no record says, one still untried long after that is likely barred


class Offers:
    """By a state's number in the counts: how many decisions listed all that was allowed, and what those listed."""

    def __init__(self) -> None:
        self._decisions: Counter[int] = Counter()
        self._listed: dict[int, Counter[Label]] = defaultdict(Counter)
        self._unlisted: Counter[int] = Counter()  # decisions on record that barred nothing

    def add(self, states: np.ndarray, offers: Coded) -> None:
        keys, counts = np.unique(states.astype(np.int64) * len(offers.values) + offers.codes, return_counts=True)
        for key, rows in zip(keys.tolist(), counts.tolist(), strict=True):
            state, code = divmod(key, len(offers.values))
            if (offer := offers.values[code]) and offer.complete:
                self._note(state, rows, dict.fromkeys(map(label_key, offer.actions), rows))
            else:
                self._unlisted[state] += rows

    def merge(self, other: "Offers", numbers: list[int]) -> None:
        """`numbers` gives each of the other's states its number here."""
        for state, decisions in other._decisions.items():
            self._note(numbers[state], decisions, other._listed[state])
        self._unlisted.update({numbers[state]: rows for state, rows in other._unlisted.items()})

    def untried(self, model: EmpiricalModel, actions: int) -> np.ndarray:
        """By the model's state, the chance that an explorer finds an untried action there, of `actions` in all."""
        chances = (np.diff(model.pair_starts) < actions) / (1 + model.visits / (_VISITS_TO_TRY * actions)) ** 2
        for place in np.flatnonzero(np.isin(model.state_ids, list(self._decisions))).tolist():
            state, pairs = int(model.state_ids[place]), slice(*model.pair_starts[place : place + 2])
            tried = {label_key(model.actions[action]) for action in model.pair_action[pairs].tolist()}
            listed = max((rows for action, rows in self._listed[state].items() if action not in tried), default=0)
            unlisted = self._unlisted[state]
            chances[place] = (listed + unlisted * chances[place]) / (self._decisions[state] + unlisted)
        return chances

    def dump(self) -> StateDict:
        listed = [[state, rows, [*map(list, self._listed[state].items())]] for state, rows in self._decisions.items()]
        return {"listed": listed, "unlisted": [*map(list, self._unlisted.items())]}

    @classmethod
    def restored(cls, tree: StateDict) -> "Offers":
        offers = cls()
        for state, decisions, listed in tree.get("listed", ()):
            offers._note(state, decisions, {label_key(to_label(action, "action")): rows for action, rows in listed})
        offers._unlisted.update(dict(tree.get("unlisted", ())))
        return offers

    def _note(self, state: int, decisions: int, actions: dict[Label, int]) -> None:
        self._decisions[state] += decisions
        self._listed[state].update(actions)
        if len(self._listed[state]) > _MOST_LISTED:
            self._listed[state] = Counter(dict(self._listed[state].most_common(_MOST_LISTED)))
