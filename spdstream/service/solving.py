"""Turns what has been learned into the policy to serve: solved, put on trial, and held back by the gate."""

import logging
import time

from spdstream.data.labels import printable
from spdstream.policy import Policy
from spdstream.policy.boldness import for_explorers
from spdstream.policy.render.table import raw_states_warning
from spdstream.service.checking import Checker
from spdstream.service.experimenting import Experimenting
from spdstream.service.pipeline import Pipeline

log = logging.getLogger(__name__)

_EXTRA_SOLVES = 20  # without new data, for a solve that ran out of time
_RESTS_ON = {
    True: "the experiment, which measures the learned arm against the control",
    False: "a forecast, which holds only if the state has all that the old rule read; `decide` would measure it",
}


class Solver:
    """`solved` is how many transitions the last solve had, or None if another is owed whatever arrives."""

    def __init__(
        self, pipeline: Pipeline, experimenting: Experimenting, checker: Checker, seconds: float, gate: bool
    ) -> None:
        self._stages, self._training, self._experimenting = pipeline.stages, pipeline.training, experimenting
        self._checker, self._seconds, self._gate = checker, seconds, gate
        self._solves_left = 0
        self._wants_steps = seconds == 0
        self._warned: set[str] = set()
        self.solved: int | None = None
        self.took: float | None = None
        self.in_background = False
        self.is_refitted = True  # whether the last policy was made after the last relearning
        self.looked = self._was_busy = False
        self._steered_by: tuple[object, object] = (None, None)

    @property
    def unfinished(self) -> bool:
        return (
            self._training.learner.transitions != self.solved
            or bool(self._solves_left)
            or self.in_background
            or not self.is_refitted
            or self.must_steer
        )

    @property
    def must_steer(self) -> bool:
        """Whether the spending or the shares have changed since a budget in money was last kept to."""
        spent, rollout = self._training.money.spent, self._experimenting.steering.rollout
        return bool(spent) and (spent is not self._steered_by[0] or rollout != self._steered_by[1])

    @property
    def gate_rests_on(self) -> str | None:
        return _RESTS_ON[self._training.has_arms] if self._gate else None

    @property
    def is_final(self) -> bool:
        """Whether the last policy holds all that has been learned."""
        return self.solved == self._training.learner.transitions and self.is_refitted and not self._was_busy

    def refine(self, seconds: float) -> bool:
        """Idle time goes to further steps, unless the last solve needed none. Returns whether any were taken."""
        if refined := self._wants_steps and self._training.learner.refine(seconds):
            self._solves_left = max(self._solves_left, 1)
        return refined

    def solve(self) -> Policy:
        training, trials, began = self._training, self._training.trials, time.monotonic()
        self.is_refitted = training.refitting_since is None
        training.learner.set_censored(self._stages.joiner.censored())
        training.spending.correct(training.served)
        training.learner.planned_budgets = training.spending.planned
        training.learner.money_budgets = training.money.by_decision(self._experimenting.steering.rollout)
        training.learner.on_trial = self._experimenting.has_a_control
        policy = training.spending.under_own_limits(training.learner.policy(self._seconds))
        if self._stages.mapper.recipe:
            policy = policy.amended(recipe=self._stages.mapper.recipe)
        policy = training.for_everyone(policy)
        self._was_busy = training.learner.busy
        self.is_refitted &= not (training.relearned and self._was_busy)
        training.latest = policy if policy.snapshot.states else None
        fresh = policy.transitions != self.solved
        self._solves_left = 0 if policy.converged else _EXTRA_SOLVES if fresh else max(self._solves_left - 1, 0)
        self._wants_steps = self._seconds == 0 or not policy.converged
        self.solved, self.took = policy.transitions, time.monotonic() - began
        self._checker.poll()
        self._warn([raw_states_warning(policy), *policy.snapshot.notes, *self._checker.warnings])
        # With arms, a measurement outranks a forecast, which then proves nothing.
        estimate = None
        if trials.due and not self._checker.busy:
            estimate = trials.look(self._checker.unsafe, not training.has_arms, training.earlier_rows())
        if estimate:
            log.info("%s", estimate)
        if training.refitting_since is None:
            trials.offer(policy)
        self.looked, self.in_background = bool(estimate), training.learner.busy or trials.due or self._checker.busy
        policy = self._through_the_gate(policy) if self._gate else policy
        self._steered_by = training.money.spent, self._experimenting.steering.rollout
        rollout = self._experimenting.steering.rollout
        return training.money.steered(for_explorers(policy, rollout.explorers), rollout)

    def _through_the_gate(self, policy: Policy) -> Policy:
        training = self._training
        experiment, trials = self._experimenting, training.trials
        if self._checker.unsafe or (training.has_arms and experiment.result.verdict in ("loss", "unsound")):
            trials.proven = None
        elif training.has_arms and experiment.proves_a_gain:
            trials.proven = policy
        if (proven := trials.proven) is None:
            return policy.logged().amended(gate="logged")
        self._warn([None if training.has_arms else f"the gate is open, and its proof rests on {self.gate_rests_on}"])
        return proven.amended(gate="proven")

    def _warn(self, warnings: list[str | None]) -> None:
        for warning in filter(None, warnings):
            if (kind := warning.lstrip("0123456789")) not in self._warned:
                self._warned.add(kind)
                log.warning("%s", printable(warning))
