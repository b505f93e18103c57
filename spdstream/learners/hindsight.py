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
from spdstream.policy.following import Past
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
        entries = table.snapshot.states
        if mix.states:
            rules = [self.mix.entry(label_fields(entry.state)) or entry for entry in entries]
            entries = tuple(map(_mixed, _valued_as(entries, rules), rules))
            return table.amended(states=entries, budgets=mix.budgets, memory=mix.memory)
        if mix.memory and mix.memory.caps and (capped := self.mix.remembering):
            fields, unspent = (label_fields(entry.state) for entry in entries), Past(mix.memory)
            found = (capped.entry(own | unspent.fields(own, None)) for own in fields)
            entries = _valued_as(entries, [rule or entry for rule, entry in zip(found, entries, strict=True)])
        return table.amended(states=entries, memory=mix.memory)

    def shares(self, state: Any, actions: Iterable[Label]) -> dict[Label, float] | None:
        """The mix's probabilities among these actions. None if it has too little to say of them."""
        rule = self.mix and self.mix.entry(label_fields(logged_label(state, "state")))
        shares = rule and _shares_among(actions := tuple(actions), rule)
        return dict(zip(actions, shares, strict=True)) if shares else None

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


def _valued_as(entries: tuple[Entry, ...], rules: list[Entry]) -> tuple[Entry, ...]:
    """The table's values miss the past. So they only part a rule's states, around the rule's own value."""
    _, places = np.unique([id(rule) for rule in rules], return_inverse=True)
    values, visits = np.array([(entry.value, entry.visits + 1e-9) for entry in entries]).reshape(-1, 2).T
    apart = values - (np.bincount(places, visits * values) / np.bincount(places, visits))[places]
    values = apart + [rule.value for rule in rules]
    return tuple(replace(entry, value=value) for entry, value in zip(entries, values.tolist(), strict=True))


def _mixed(entry: Entry, rule: Entry) -> Entry:
    """Where the rule has too little to say of the state's actions, they are taken as they were logged."""
    shares = _shares_among(entry.actions, rule) or tuple(count / sum(entry.logged) for count in entry.logged)
    ranks = dict(zip(map(label_key, rule.actions), rule.scores, strict=False))
    return replace(entry, probabilities=shares, scores=tuple(ranks.get(label_key(one)) for one in entry.actions))


def _shares_among(actions: Iterable[Label], rule: Entry) -> tuple[float, ...] | None:
    """The rule's probabilities, scaled up to these actions. None if most of them go to others."""
    given = dict(zip(map(label_key, rule.actions), rule.probabilities, strict=True))
    own = [given.get(label_key(action), 0.0) for action in actions]
    return tuple(share / total for share in own) if (total := math.fsum(own)) > 0.5 else None
