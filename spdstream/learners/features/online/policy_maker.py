"""Makes a fit into a policy, on a thread of its own, and keeps the last one that was made."""

import dataclasses
import logging
from typing import Any

import numpy as np
from msgspec.structs import replace

from spdstream.learners.extremes import capped_note
from spdstream.learners.features.diagnostics.notes import notes
from spdstream.learners.features.diagnostics.outlay import tree_outlay
from spdstream.learners.features.distil.allocation import TreeSettings
from spdstream.learners.features.distil.distilling import distil
from spdstream.learners.features.distil.entries import valued_as, without_pooled
from spdstream.learners.features.distil.fence import Fence, unfenced
from spdstream.learners.features.distil.vocabulary import known_texts
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action, rule_places, rule_shares
from spdstream.learners.features.encode.near_ties import allowing_for_rounding, without_near_ties
from spdstream.learners.features.encode.sample import shuffled
from spdstream.learners.features.estimate.fitted import Diverged, FittedModel, Progress
from spdstream.learners.features.online.recollection import Recollection, mixed_parts, remembered
from spdstream.policy import Policy
from spdstream.policy.snapshot import RULES_FORMAT, Snapshot, decode_snapshot, timestamp
from spdstream.runtime.background import Job

log = logging.getLogger(__name__)


class PolicyMaker:
    """`about` are the learner's settings, for the snapshot. `source` names what the latest policy is made from."""

    def __init__(self, about: dict[str, Any], seed: int | None, policy: Policy | None = None) -> None:
        self._about, self._seed, self.policy = about, seed, policy
        self.job: Job[Policy] | None = None
        self.source: object = None
        self.trouble: str | None = None

    def begin(
        self,
        fit: FittedModel,
        recollection: Recollection | None,
        rows: Dataset,
        settings: TreeSettings,
        transitions: int,
        capped: int,
        with_change: bool,
    ) -> None:
        """`capped` counts the rewards that were capped.

        `with_change` is for a live system. The new policy then says what it plans to invest, and the last one changes
        only for a gain beyond noise, until the evidence has outgrown what its rules were chosen on.
        """
        last, states = self.policy if with_change else None, rows.state
        chosen_on = min(last.snapshot.learner.get("chosen_on", last.transitions), settings.refitted) if last else 0
        is_held = settings.refitted < fit.config.outgrown * chosen_on
        recalled = recollection and (recollection.memory, recollection.fit)  # steps go on meanwhile

        def work(progress: Progress) -> Policy:
            exact = without_near_ties(rows)
            in_order, lacking = shuffled(exact), [name for name in states.names if np.isnan(states.column(name)).any()]
            fence = Fence.of(fit, settings.max_rules)
            within = dataclasses.replace(settings, max_rules=settings.max_rules - fence.rules)
            served, memory = unfenced(last) if last and is_held else None, None
            inner = distil(fit, in_order, within, progress, None if served and served.snapshot.memory else served)
            if recalled:
                places, with_pasts = rule_places(inner["splits"], in_order.state), remembered(exact, recalled[0])[0]
                rival = by_action(inner["states"], fit.actions)[places]
                mix, memory = mixed_parts(*recalled, with_pasts, within, progress, served, rival)
                if memory.caps and memory.policy:
                    inner["states"] = valued_as(inner["states"], places, memory.policy, with_pasts)
                inner = mix or inner
            parts = fence.around(inner, in_order, settings.explore, settings.actions)
            parts["notes"] = notes(fit, in_order) + capped_note(capped)
            about = {"features": list(states.names), "with_missing": lacking} | fence.described(inner)
            about |= known_texts(parts["splits"], in_order)
            about |= tree_outlay(parts["splits"], parts["states"], fit, in_order) if with_change else {}
            about |= {"chosen_on": round(chosen_on if is_held else settings.refitted)} if with_change else {}
            parts["splits"] = allowing_for_rounding(parts["splits"], exact.state, states)
            policy = self.described(without_pooled(parts) | {"memory": memory}, transitions, **about)
            decode_snapshot(policy.to_json())  # one that clients could not read must not replace the last
            return _with_change(policy, last, in_order[:10_000], self._seed) if last else policy

        self.job = Job(work)

    def poll(self) -> bool:
        """Take over finished work. Returns whether it found that the fit has diverged."""
        if self.job is not None and self.job.finished():
            job, self.job = self.job, None
            try:
                self.policy, self.trouble = job.result(), None
            except Exception as error:
                kept = ", so the last good policy stays in place" if self.policy else ""
                self.trouble = f"the rules could not be made ({error}){kept}"
                log.error("%s", self.trouble)
                return isinstance(error, Diverged)
        return False

    def described(self, parts: dict[str, Any], transitions: int, **fields: Any) -> Policy:
        header: dict[str, Any] = {"format": RULES_FORMAT, "version": 0, "created_at": timestamp()}
        return Policy(Snapshot(**header, transitions=transitions, learner=self._about | fields, **parts), self._seed)


def _with_change(policy: Policy, last: Policy, rows: Dataset, seed: int | None) -> Policy:
    """With the share of decisions that differ from the last policy's."""
    now, before = (rule_shares(one, rows.state, rows.actions) for one in (policy, last))
    return Policy(replace(policy.snapshot, change=round(float((now - before).clip(0).sum()) / len(rows), 4)), seed)
