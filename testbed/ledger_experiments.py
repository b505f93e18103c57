"""Experiments whose faults lie in the records. They go through the real decider, ledger, analysis and steering."""

import logging
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from spdstream.data.keys import keys_of_texts
from spdstream.deciding.arms import arm_at, point_of
from spdstream.deciding.decider import Decider
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import ARMED
from spdstream.ledger.schema import as_records
from spdstream.policy.snapshot import Rollout
from spdstream.service.experimenting import Experimenting
from testbed.ledgers import DAY, T0, Ledger, decision, outcome

HALF = Rollout(0.5, 0)


def in_the_learned_arm(units, rollout):
    return np.array([arm_at(point_of(rollout.salt, str(unit)), rollout) == "learned" for unit in units])


class Books:
    """A service without its learner: effects are scripted by arm. Each seed has another salt."""

    def __init__(self, folder, seed, rollout, costs, plan):
        logging.getLogger("spdstream.experiment").setLevel(logging.CRITICAL)
        self.rng, self.records = np.random.default_rng(seed), []
        self.ledger = Ledger(folder, action_costs=costs)
        self.start(Plan(replace(rollout, salt=self.rng.bytes(8).hex()), **plan))

    @property
    def rollout(self):
        return self.experimenting.steering.rollout

    def start(self, plan, stored=None):
        self.experimenting = Experimenting(plan)
        if stored:
            self.experimenting.restore(stored)

    def decide(self, units, time, rollout=None, name=None, learned_action="a"):
        """Whether each unit is in the learned arm. A client that is stale has another `rollout`."""
        rollout = rollout or self.rollout
        decider, learned = Decider(None, rollout), in_the_learned_arm(units, rollout)
        for unit, action in zip(units, np.where(learned, learned_action, "a").tolist(), strict=True):
            self.records.append(decider.decide("s", unit, action, ["a", "b"], T0 + time, None, name)[1])
        return learned

    def pay(self, units, time, rewards, **more):
        times = np.broadcast_to(T0 + time, len(rewards)).tolist()
        self.records += [outcome(*one, **more) for one in zip(units, times, rewards.tolist(), strict=True)]

    def trade(self, day, effect, units=range(600), rollout=None):
        """Each unit spends about 20 a day, and the learned arm's spend `effect` more."""
        learned = self.decide(units, day * DAY + 60, rollout)
        self.pay(units, day * DAY + 120, self.rng.normal(20, 10, len(units)) + effect * learned)

    def look(self):
        if self.records:
            self.ledger.add(self.records)
        self.records = []
        return self.ledger.study(self.experimenting)

    def days_to_halt(self, first_day, most=10):
        """The learned arm loses half of its revenue."""
        for day in range(most):
            self.trade(first_day + day, -10)
            self.look()
            if self.rollout.halted:
                return day + 1
        return np.inf


@contextmanager
def books(seed, rollout=HALF, costs=None, **plan):
    with tempfile.TemporaryDirectory() as folder:
        own = Books(Path(folder), seed, rollout, costs or {}, plan)
        with closing(own.ledger):
            yield own


def start_at_zero(seed):
    with books(seed, Rollout(0)) as shop:
        shop.trade(0, 0), shop.look()
        shop.experimenting.set_share(0.5)
        return shop.days_to_halt(1)


def off_and_on_again(seed):
    """For a day after the arms resume, the client still has the snapshot that switched them off."""
    with books(seed) as shop:
        shop.trade(0, 0), shop.look()
        shop.experimenting.set_share(0)
        switched_off = shop.rollout
        shop.experimenting.set_share(0.5)
        shop.trade(1, 0, rollout=switched_off), shop.look()
        return shop.days_to_halt(2)


def small_control(seed):
    with books(seed, Rollout(0.9, 0)) as shop:
        return shop.days_to_halt(0)


def no_control_is_trouble(seed):
    with books(seed, Rollout(0.9, 0.1), stated=True) as shop:
        shop.trade(0, -10), shop.look()
        return "no unit is in the control" in shop.experimenting.trouble["guard"]


def halt_outlasts_other_flags(seed):
    with books(seed) as shop:
        shop.days_to_halt(0)
        learned, explorers = shop.rng.choice([0, 0.1, 0.3, 0.5], 2).tolist()
        flags = Rollout(learned, explorers, shop.rng.choice([shop.rollout.salt, "other"]).item(), seed % 2 == 0)
        shop.start(Plan(flags, (None, "auto", 5, 500)[shop.rng.integers(4)]), shop.experimenting.dump())
        return bool(shop.rollout.halted) and not (shop.rollout.learned or shop.rollout.explorers)


def credited_with_anothers_gain(seed, same_salt=False):
    """Two services decide for the same units, and see the same orders. Only the other one has an effect."""
    with books(seed) as shop:
        other = shop.rollout if same_salt else replace(shop.rollout, salt=shop.rng.bytes(8).hex())
        gains, proven = in_the_learned_arm(range(600), other), False
        for day in range(4):
            shop.decide(range(600), day * DAY + 60)
            shop.pay(range(600), day * DAY + 120, shop.rng.normal(20, 10, 600) + 10 * gains)
            proven |= shop.look().lift_low > 0
        return proven


def with_a_second_client(seed, fault):
    """The gain is real. From the second day, a tenth of the units are served by a client with this fault, or none.

    Returns whether that was flagged, and whether the rollout widened.
    """
    with books(seed, Rollout(0.25, 0, auto=True), settle=DAY) as shop:
        own = shop.rollout
        second = {"stale": replace(own, learned=0.0, explorers=0.1), "salt": replace(own, salt="other")}.get(fault, own)
        for day in range(9):
            shop.trade(day, 10, range(540)), shop.trade(day, 10, range(540, 600), second if day else own)
            if day >= 7:
                shop.look()
            if shop.rollout != own:
                break
        return bool(shop.experimenting.trouble["experiment"]), shop.rollout.learned > own.learned


def dated_by_day(seed):
    """Orders carry only their day, so each seems to come before its decision. Returns the lift, and whether it halted.

    The learned arm's action costs 2 and brings 5.
    """
    with books(seed, costs={"b": 2}, max_loss=1) as shop:
        learned = shop.decide(units := range(1000), 30_000, learned_action="b")
        shop.pay(units, 0, shop.rng.normal(20, 3, 1000) + 5 * learned)
        return shop.look().lift, bool(shop.rollout.halted)


def paid_later(seed, named=True, action="b", units=range(200)):
    """The learned arm's units pay as much as the rest, but 14 days later. Returns whether it halted.

    Before the experiment, the old rule let a few pay later too. The control's action is a.
    """
    with books(seed) as shop:
        due = []
        for day in range(-20, 24):
            if day < 0:
                present, later = units[:4], np.ones(4, bool)
                shop.records += [decision(unit, T0 + day * DAY, action=action, decision_id=day) for unit in present]
            else:
                present, later = units, shop.decide(units, day * DAY, name=day, learned_action=action)
            bills = shop.rng.exponential(10, len(present)).tolist()
            due += [
                outcome(unit, T0 + (day + 14 * waits) * DAY + 60, bill, **{"decision_id": day} if named else {})
                for unit, waits, bill in zip(present, later.tolist(), bills, strict=True)
            ]
            shop.records += [one for one in due if one["time"] < T0 + (day + 1) * DAY]
            due = [one for one in due if one["time"] >= T0 + (day + 1) * DAY]
            if day >= 0 and day % 4 == 3:
                shop.look()
            if shop.rollout.halted:
                return True
        assert shop.experimenting.result.guard == ARMED
        return False


def late_harm(seed, units=2_200_000, harmless=2_000_000, a_day=200_000, loss=3):
    """Each unit comes once, and only the last ones are harmed. Returns the units compared, and whether it halted."""
    with books(seed, max_loss=1, one_step=True) as shop:
        for first in range(0, units, size := a_day):
            names = list(map(str, range(first, first + size)))
            learned = in_the_learned_arm(names, shop.rollout)
            time = pa.array(np.full(size, (T0 + DAY * first // size) * 10**6), pa.timestamp("us"))
            shared = {
                "unit": pa.array(names),
                "unit_key": pa.array(keys_of_texts(names)),
                "time": time,
                "arrived": time,
            }
            constants = {"kind": "decision", "state": '"s"', "action": '"a"', "cost": 0.0, "policy_version": 0}
            constants |= {"phase": 1, "learned_share": 0.5, "explorer_share": 0.0}
            decisions = {name: pa.repeat(value, size) for name, value in constants.items()}
            decisions["arm"] = pa.array(np.where(learned, "learned", "control"))
            rewards = shop.rng.exponential(20, size) - loss * learned * (first >= harmless)
            outcomes = {"kind": pa.repeat("outcome", size), "reward": pa.array(rewards), "done": pa.repeat(True, size)}
            shop.ledger.folder.add_incoming([as_records(size, shared | own) for own in (decisions, outcomes)])
            shop.ledger.flush()
        return sum(shop.look().units.values()), bool(shop.rollout.halted)
