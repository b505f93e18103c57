"""Owns the shares of the arms: as the flags set them, as an operator changes them, and as the experiment proves."""

import dataclasses
import logging

import msgspec
from msgspec.structs import replace

from spdstream.experiment.cohort import REWARD
from spdstream.experiment.learning import LEAST_CONTROL, affordable, spent_by_the_policy
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Breach, Earned, Learning, Result
from spdstream.experiment.words import breach_in_words
from spdstream.policy.snapshot import Rollout, timestamp
from spdstream.runtime.storage import StateDict

log = logging.getLogger(__name__)

_STEPS = (0.1, 0.25, 0.5, 1.0)
_LITTLE_DOUBT = 0.15
_KEPT_PHASES = 50
_DEALT_ANEW = "#phase"


def compares(rollout: Rollout) -> bool:
    """Whether there is a control, and an arm to compare with it."""
    return 0 < rollout.learned + rollout.explorers < 1 - 1e-9


class Steering:
    """A change at run time outlives restarts until its own flag changes, and a halt until somebody clears it.

    `version` is the latest that was published, so that a phase can tell which decisions are its own.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.rollout = plan, replace(plan.rollout, phase=1)
        self.version = 0
        self.began_at: str = timestamp()
        self.ended_at: str | None = None
        self._widest = (plan.rollout.learned, plan.rollout.explorers)  # of each arm, in this phase
        self._earned: Earned | None = None

    def set(self, share: float | None) -> None:
        """None is automatic, and 0 is the off switch, which stops the explorers too. Any other clears the halts."""
        learned = max(self.rollout.learned, _STEPS[0]) if share is None else share
        cleared = replace(self.rollout, halted=None, explorers_halted=None) if learned else self.rollout
        explorers = self.plan.rollout.explorers if learned else 0.0
        self._change(replace(cleared, learned=learned, explorers=explorers, auto=share is None))

    def allow_for(self, outlay: float) -> None:
        """What a policy that is served plans to invest in a unit. It is allowed for until the phase ends."""
        if outlay > self.plan.outlay:
            self.plan = dataclasses.replace(self.plan, outlay=outlay)

    def adopt(self, rollout: Rollout) -> None:
        """Go on with what was published before the state folder was lost."""
        self.rollout = replace(rollout, phase=max(rollout.phase, 1), caps=self.plan.rollout.caps)
        self._widest = (rollout.learned, rollout.explorers)

    def steer(self, result: Result, forecast: float | None = None, doubt: float = 1.0) -> None:
        """Act on a look at the experiment. `forecast` is the lift that was expected of the policy.

        `doubt` is the share of an explorer's draws that differ from the policy's choice.
        """
        rollout = self.rollout
        if result.phase != rollout.phase or self.ended_at:
            return
        self._earned = result.earned or self._earned
        breaches = {breach.arm: breach for breach in reversed(result.breaches) if self._counts(breach, result)}
        if "learned" in breaches and rollout.learned:
            why = (
                f"{breach_in_words(breaches['learned'], self.plan.unit_name, forecast)}, so every unit gets its default"
            )
            self._halt(why)
        elif "explorer" in breaches and rollout.explorers:
            why = f"{breach_in_words(breaches['explorer'], self.plan.unit_name)}, so exploring has stopped"
            self._change(replace(rollout, explorers=0.0, explorers_halted=why))
            log.error("%s", why)
        elif rollout.auto:
            self._widen(result, doubt)
        if result.learning and self.rollout is rollout and rollout.auto:
            self._spend(result.learning, is_sound=result.verdict != "unsound")

    def dump(self) -> StateDict:
        times = {"began_at": self.began_at, "ended_at": self.ended_at, "widest": self._widest}
        plan = {"planned": self.plan.rollout, "outlay": self.plan.outlay, "earlier": self.plan.earlier}
        plan["earned"] = self._earned
        return msgspec.to_builtins({"rollout": self.rollout, **plan, **times})

    def restore(self, tree: StateDict, salt_is_given: bool = True) -> None:
        was, now = msgspec.convert(tree["planned"], Rollout), self.plan.rollout
        self.adopt(msgspec.convert(tree["rollout"], Rollout))
        self.began_at, self.ended_at = tree.get("began_at", self.began_at), tree.get("ended_at")
        self._widest = tuple(tree.get("widest", self._widest))
        self.allow_for(tree.get("outlay", 0.0))
        self._earned = msgspec.convert(tree.get("earned"), Earned | None)
        self.plan = dataclasses.replace(self.plan, earlier=msgspec.convert(tree.get("earlier", ()), tuple[Earned, ...]))
        wanted, is_off = self.rollout, not (self.rollout.learned or self.rollout.explorers)
        if not wanted.halted:
            if sets_share := (was.learned, was.auto) != (now.learned, now.auto):
                wanted = replace(wanted, learned=now.learned, auto=now.auto)
            switched_off = is_off and bool(was.learned or was.explorers) and not sets_share
            is_budgeted = self.plan.learning_budget and wanted.auto and was.explorers == now.explorers
            if not (switched_off or wanted.explorers_halted or is_budgeted):
                wanted = replace(wanted, explorers=now.explorers)
        self._change(wanted)
        if salt_is_given and self.rollout.salt.partition(_DEALT_ANEW)[0] != now.salt:
            self._begin_phase(now.salt)

    def _counts(self, breach: Breach, result: Result) -> bool:
        """A learning budget that is at work says what explorers may lose, in place of the default guard."""
        is_budgeted = result.learning is not None and self.rollout.auto and self.plan.max_loss == "auto"
        return not (is_budgeted and breach.arm == "explorer" and breach.metric == REWARD)

    def _widen(self, result: Result, doubt: float) -> None:
        rollout, usual = self.rollout, self.plan.rollout.explorers
        if result.widens_from != rollout.learned:
            return
        wider = next(step for step in _STEPS if step > rollout.learned or step == 1)
        if (room := round(1 - self._widest[1] - LEAST_CONTROL, 6)) > rollout.learned:
            self._change(replace(rollout, learned=min(wider, room)))
        elif self._widest[1] > usual and (doubt < _LITTLE_DOUBT or rollout.explorers <= usual):
            # The learned arm can grow only through the control, so the units are dealt anew.
            explorers = min(usual, rollout.explorers)
            learned = min(max(wider, rollout.learned + rollout.explorers - explorers), 1 - usual - LEAST_CONTROL)
            self._change(replace(rollout, learned=round(learned, 6), explorers=explorers))
        if self.rollout is not rollout:
            log.info("the gain is proven, so the rollout widens to %.0f%% of units", 100 * self.rollout.learned)

    def _spend(self, found: Learning, is_sound: bool) -> None:
        now, room = self.rollout.explorers, round(1 - self._widest[0] - LEAST_CONTROL, 6)
        most = room if is_sound and not self.rollout.explorers_halted else now
        if (cost := spent_by_the_policy(found, self.plan.earlier)) is not None:
            spent = f"learning has cost about {cost:,.0f} of the {found.allowed:,.0f} that its budget allows"
            self._halt(f"{spent} and the policy earns less than the control, so every unit gets its default")
        elif (share := affordable(found, self.plan.earlier, now, self._widest[1], most)) != now:
            self._change(replace(self.rollout, explorers=share))
            log.info("the learning budget pays for %.3g%% of units to explore", 100 * share)

    def _halt(self, why: str) -> None:
        self._change(replace(self.rollout, learned=0.0, explorers=0.0, auto=False, halted=why))
        log.error("%s", why)

    def _change(self, new: Rollout) -> None:
        old, self.rollout = self.rollout, new
        was_treated, was_exposed = self._widest[0] > 0, sum(self._widest) > 0
        self._widest = (max(self._widest[0], new.learned), max(self._widest[1], new.explorers))
        if not compares(new):
            self.ended_at = self.ended_at or (timestamp() if compares(old) else None)
            return
        # Units that were once in another arm are no control, so too few may be left.
        control_is_spent = 1 - sum(self._widest) < min(LEAST_CONTROL, 1 - new.learned - new.explorers) / 2
        if not compares(old) or control_is_spent or (new.learned > 0 and not old.learned):
            carries_over = was_treated or (was_exposed and not compares(old))
            self._begin_phase(
                f"{new.salt.partition(_DEALT_ANEW)[0]}{_DEALT_ANEW}{new.phase + 1}" if carries_over else new.salt
            )

    def _begin_phase(self, salt: str) -> None:
        rollout = self.rollout
        earlier = (*self.plan.earlier, *filter(None, [self._earned]))[-_KEPT_PHASES:]
        self.plan, self._earned = dataclasses.replace(self.plan, outlay=0.0, earlier=earlier), None
        self.rollout = replace(rollout, salt=salt, phase=rollout.phase + 1, phase_version=self.version + 1)
        self.began_at, self.ended_at, self._widest = timestamp(), None, (rollout.learned, rollout.explorers)
