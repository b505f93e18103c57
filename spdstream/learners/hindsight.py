"""Corrects a table for hidden state. The learner for raw fields does that work, on the parts of the table's labels."""

import logging
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from spdstream.data.labels import Label, label_key, logged_label
from spdstream.learners.budgets import excess_costs
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.label_sample import LabelSample, table_errors, table_memory
from spdstream.learners.snapshots import new_policy
from spdstream.policy import Policy
from spdstream.policy.memory import label_fields
from spdstream.policy.snapshot import RULES_FORMAT, Cap, Entry, Memory
from spdstream.runtime.background import Job
from spdstream.runtime.storage import StateDict

log = logging.getLogger(__name__)

_GROWTH = 1.25  # of the rows, before it looks again
_JUDGED_ROWS = 10_000
_MISSED = 0.5  # of the table's errors δ: how far the bases may be from its values
UNCORRECTED = (
    "the units' pasts show effects that the state does not, and this table cannot be corrected for them, so it keeps "
    "to the log; give the state's fields with --features"
)


class _Rows(NamedTuple):
    log: Dataset
    labels: list[Label]
    places: np.ndarray
    values: np.ndarray


class Hindsight:
    """`mix` is a tree on the labels' parts. If it has a memory but no rules, the table's own choices stand."""

    def __init__(self) -> None:
        self.sample = LabelSample()
        self.mix: Policy | None = None
        self.job: Job[Policy | None] | None = None
        self.trouble: str | None = None
        self._is_hidden, self._tested_at = False, 0

    def corrected(self, table: Policy, learner: Any, caps: tuple[Cap, ...], waits: bool) -> Policy:
        """Unless it `waits`, the fit goes on in the background. Until the first is done, the policy is the log's."""
        for _ in range(2):  # one that was under way, and then one from everything
            is_due = self.sample.seen > self._tested_at * (1 if waits else _GROWTH)
            if self.job is None and is_due and len(self.sample):
                self._test(table, learner, caps)
            if self.job is not None and self.job.finished(None if waits else 0):
                self._adopt(self.job)
        if not self._is_hidden:
            return table
        if self.mix is None:
            return table.logged().amended(notes=(*table.snapshot.notes, *[UNCORRECTED] * (self.job is None)))
        mix = self.mix.snapshot
        if not mix.states:
            return table.amended(memory=mix.memory)
        entries = _under_the_mix(table.snapshot.states, self.mix)
        return table.amended(states=entries, budgets=mix.budgets, memory=mix.memory)

    def shares(self, state: Any, actions: Iterable[Label]) -> dict[Label, float] | None:
        """The mix's probabilities among these actions. None if it has none."""
        if self.mix is None or not self.mix.snapshot.states:
            return None
        fields = label_fields(logged_label(state, "state"))
        given = {label_key(action): share for action, share in self.mix.probabilities(fields).items()}
        own = {action: given.get(label_key(action), 0.0) for action in actions}
        total = math.fsum(own.values())
        return {action: share / total for action, share in own.items()} if total else None

    def resume_from(self, other: "Hindsight") -> None:
        self.mix, self._is_hidden = other.mix, other._is_hidden

    def dump(self) -> StateDict:
        found = {"mix": self.mix and self.mix.to_json(), "is_hidden": self._is_hidden}
        return {"sample": self.sample.dump()} | found

    def restore(self, tree: StateDict) -> None:
        """It looks again, as the settings may have changed."""
        self.sample.restore(tree["sample"])
        self.mix, self._is_hidden = tree["mix"] and Policy.from_json(tree["mix"]), tree["is_hidden"]

    def _test(self, table: Policy, learner: Any, caps: tuple[Cap, ...]) -> None:
        self._tested_at, (rows, labels, places) = self.sample.seen, self.sample.rows()
        values = np.array([table.value(label) for label in labels])
        memory = table_memory(rows, places, values, Discounting(learner.gamma, learner.look_ahead), caps)
        self._is_hidden = memory is not None
        if memory is None:
            self.mix = None
        else:
            self.job = Job(partial(_fitted_mix, _Rows(rows, labels, places, values), memory, table, learner, self.mix))

    def _adopt(self, job: Job[Policy | None]) -> None:
        self.job = None
        try:
            self.mix, self.trouble = job.result(), None
        except Exception as error:
            self.trouble = f"the fit with the units' pasts failed ({error or type(error).__name__})"
            log.error("%s", self.trouble)


def _fitted_mix(
    rows: _Rows, memory: Memory, table: Policy, learner: Any, last: Policy | None, progress: Any
) -> Policy | None:
    """None if the labels' parts describe the states worse than the table does."""
    # These load the tree library, which a table without hidden state never needs.
    from spdstream.learners.features.config import DEFAULT
    from spdstream.learners.features.distil.allocation import TreeSettings
    from spdstream.learners.features.encode.leaves import by_action
    from spdstream.learners.features.estimate.lower_bound import Objective
    from spdstream.learners.features.online.recollection import Recollection, mixed_parts, remembered

    sample, budgets = rows.log, learner.planned_budgets or learner.budgets or []
    excess = excess_costs(budgets, list(sample.actions))
    objective = Objective(learner.gamma, learner.caution, np.zeros(len(sample.actions)), excess, learner.look_ahead)
    if (recollection := Recollection.of(sample, memory, objective, DEFAULT, progress)) is None:
        return None
    fit, (with_pasts, order) = recollection.fit, remembered(sample, memory)
    assert fit.model is not None
    if len(rows.labels) > DEFAULT.most_levels:  # some states have no indicator of their own
        values = rows.values[rows.places[order[:_JUDGED_ROWS], 0]]
        functions = fit.model.phi(fit.embedding(with_pasts.state[:_JUDGED_ROWS])).astype(float)
        missed = values - functions @ np.linalg.lstsq(functions, values, rcond=1e-5)[0]
        if missed.std() > _MISSED * table_errors(sample, rows.places, rows.values, objective.discounting)[0].std():
            return None
    choices = [table.entry(label) or table.snapshot.fallback for label in rows.labels]
    rival = by_action(choices, fit.actions)[rows.places[order, 0]]
    settings = TreeSettings(
        512, learner.explore, learner.actions, budgets, len(sample), learner.memory, learner.on_trial
    )
    parts, memory = mixed_parts(
        memory, fit, with_pasts, settings, progress, last if last and last.states else None, rival
    )
    parts = parts or {"states": (), "fallback": table.snapshot.fallback}
    return new_policy(RULES_FORMAT, 0, {"features": list(sample.state.names)}, None, memory=memory, **parts)


def _under_the_mix(entries: tuple[Entry, ...], mix: Policy) -> tuple[Entry, ...]:
    """The table's values miss the hidden state. So they only part a rule's states, around the rule's own value."""
    rules = [mix.entry(label_fields(entry.state)) or entry for entry in entries]
    _, places = np.unique([id(rule) for rule in rules], return_inverse=True)
    values, visits = np.array([(entry.value, entry.visits + 1e-9) for entry in entries]).reshape(-1, 2).T
    apart = values - (np.bincount(places, visits * values) / np.bincount(places, visits))[places]
    return tuple(
        replace(_mixed(entry, rule), value=rule.value + more)
        for entry, rule, more in zip(entries, rules, apart.tolist(), strict=True)
    )


def _mixed(entry: Entry, rule: Entry) -> Entry:
    """The rule's probabilities, among the actions that the state has. Without evidence, the state's logged ones."""
    places = {label_key(action): place for place, action in enumerate(rule.actions)}
    own = [places.get(label_key(action)) for action in entry.actions]
    shares = [0.0 if place is None else rule.probabilities[place] for place in own]
    shares = shares if sum(shares) > 0.5 else list(entry.logged)
    scores = tuple(None if place is None or not rule.scores else rule.scores[place] for place in own)
    return replace(entry, probabilities=tuple(share / math.fsum(shares) for share in shares), scores=scores)
