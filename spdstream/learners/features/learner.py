"""The learner for raw fields."""

import math
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec.json import encode
from msgspec.structs import replace
from river import base

from spdstream.data.batch import Batch, raise_first
from spdstream.data.columns import Problems
from spdstream.data.frame import frame_of_records
from spdstream.data.given import Fractions
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Limits, discount_setting, number_setting, quoted, whole_setting
from spdstream.data.raw import checked_record, to_raw_batch
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.exploration import likeliest, uniform_choice, with_exploration
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.distil.allocation import TreeSettings
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import supported
from spdstream.learners.features.encode.queue import Queue
from spdstream.learners.features.encode.sample import Sample
from spdstream.learners.features.estimate.fitted import Progress
from spdstream.learners.features.estimate.lower_bound import LowerBound, Objective, choose
from spdstream.learners.features.estimate.model import Prediction
from spdstream.learners.features.estimate.support import usual_actions
from spdstream.learners.features.online.policy_maker import PolicyMaker
from spdstream.learners.features.online.refitting import Refitter
from spdstream.learners.settings import SharedSettings
from spdstream.learners.stored import Stored, stored_settings
from spdstream.policy import Policy
from spdstream.policy.snapshot import Cap
from spdstream.runtime.storage import StateDict

NO_HORIZON = "FeatureSPD takes no horizon: log the periods left as a field, and mark the last one as done"
_BRIEF_SECONDS = 0.1
_SLICE = 16_384  # rows


class FeatureSPD(SharedSettings, Stored, base.Estimator):
    """Learns a value and a policy from states that are raw fields, with no bins or scaling.

    Numbers are quantities and texts are categories. The policy is a tree of rules. docs/features.md gives the method.

    Parameters
    ----------
    gamma
        The discount per step, 0.95 by default. At 0, each decision stands alone.
    categories
        Fields whose numbers are codes, such as a shop's number.
    max_rules
        The most rules in the policy. 16 fit on a page.
    sample_size
        How many raw transitions are kept for refits. Every transition moves the weights, kept or not.
    caution
        How near the policy stays to the logged behaviour where data is thin.
    explore
        The share of decisions drawn uniformly.
    actions
        The actions to explore. By default, those that the log takes under each rule.
    budgets
        Limits on the mean cost of a decision.
    half_life
        The number of transitions after which evidence counts half. By default nothing is forgotten.
    seed
        Seeds the sample, and the policy's draws.
    limits
        Bounds on the input.
    horizon
        Not supported: log the periods left as a field.
    look_ahead
        Seconds. If set, a row with a column `elapsed` is discounted by exp(−elapsed / look_ahead), and not by `gamma`.
    memory
        If the units' pasts matter, the policy also gets rules that read them, which `Policy.follow` uses.

    Examples
    --------
    >>> import random
    >>> rng, learner = random.Random(0), FeatureSPD(gamma=0)
    >>> for _ in range(1000):
    ...     idle, action = rng.uniform(0, 60), rng.choice(["coupon", "none"])
    ...     reward = idle - 30 if action == "coupon" else 0
    ...     learner.learn_one(({"idle": idle}, action, None, reward, True))
    >>> policy = learner.policy()
    >>> policy.best({"idle": 10}), policy.best({"idle": 50})
    ('none', 'coupon')
    """

    KIND = "features"
    explorers = True
    on_trial = False  # whether an experiment judges its policies
    _config = DEFAULT
    planned_budgets: list[Budget] | None = None  # if set, policies keep these limits instead of those of `budgets`
    money_budgets: tuple[Budget, ...] = ()  # that the service will keep, by moving whole rules to cheaper actions

    def __init__(
        self,
        gamma: float | None = None,
        categories: Iterable[str] | None = None,
        max_rules: int = 512,
        sample_size: int = 200_000,
        caution: float = 1.0,
        explore: float = 0.0,
        actions: Iterable[Any] | None = None,
        budgets: Iterable[Budget] | None = None,
        half_life: float | None = None,
        seed: int | None = None,
        limits: Limits | None = None,
        horizon: None = None,
        look_ahead: float | None = None,
        memory: bool = False,
    ) -> None:
        if horizon is not None:
            raise ValueError(NO_HORIZON)
        self.horizon = horizon
        if gamma == 1:
            raise ValueError("gamma must be below 1; for episodes that always end, 0.999 comes near")
        self.gamma = 0.95 if gamma is None else discount_setting(gamma, None)
        self.categories = None if categories is None else _names(categories)
        self.max_rules = whole_setting("max_rules", max_rules, 1, 10_000)
        self.sample_size = whole_setting("sample_size", sample_size, 100, 2_000_000)
        self._configure(caution, explore, actions, budgets, half_life, seed, limits, look_ahead, memory)

        self._sample = Sample(self.sample_size, self.half_life, self.seed or 0)
        self._refitter = Refitter(self._sample, self._objective, self.half_life, self._config)
        self._queue = Queue(self._limits)
        self._fractions = Fractions()
        self._maker = self._policy_maker(None)

    @property
    def transitions(self) -> int:
        """How many it has learned from."""
        return self._sample.seen + len(self._queue)

    @property
    def n_states(self) -> int:
        """The number of rules in the latest policy."""
        return len(self._maker.policy.snapshot.states) if self._maker.policy else 0

    @property
    def n_pairs(self) -> int:
        """How many pairs of state and action it holds."""
        entries = self._maker.policy.snapshot.states if self._maker.policy else ()
        return sum(count > 0 for entry in entries for count in entry.logged)

    @property
    def capped_rewards(self) -> int:
        """How many rewards lie so far beyond all others that they are capped."""
        self._drain()
        return self._sample.capped_rewards

    @property
    def trouble(self) -> str | None:
        """Why the latest refit failed, until one succeeds."""
        return self._refitter.trouble or self._maker.trouble

    @property
    def busy(self) -> bool:
        """Whether work in the background will give a newer policy."""
        return self._refitter.behind or self._maker.job is not None

    def learn_one(self, transition: Any) -> None:
        """Learn `(state, action, next_state, reward[, done])`, whose states are dicts of fields.

        A dict with those keys may also hold the row's `unit` and `time`.
        """
        if not self._queue.offer(transition):
            self.learn_many([transition])
        elif self._queue.full:
            self._drain()

    def learn_many(self, rows: Any) -> None:
        """Learn an iterable of transitions, or a mapping of columns. One bad row refuses them all.

        In a mapping, `state` and `next_state` are each a dataframe, a mapping of columns or a column of dicts.
        With a column `unit`, and `time` unless each unit's rows are in order, it can find effects that no field shows.
        """
        batch = to_raw_batch(rows, self._limits, bool(self.look_ahead), self._fractions.label)
        raise_first(self.refusals(batch), len(batch))
        self._drain()
        self._learn(batch)

    def refusals(self, batch: Batch) -> Problems:
        """The rows of a checked batch that this learner has no room for."""
        return self._queue.refusals(batch)

    def prediction_errors(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """For some of these rows, which are not yet learned: a number for its kind, and δ over its usual size."""
        fit, batch = self._refitter.fit, to_raw_batch(rows, self._limits, bool(self.look_ahead))
        if fit is None or fit.model is None or not len(batch):
            return np.zeros(0, np.int64), np.zeros(0)
        some = fit.rows(Dataset.of(batch[:: len(batch) // 512 + 1], self.categories or ()).under(fit.actions))
        predicted = fit.predict(some)
        return some.action, fit.td_errors(some, predicted) / predicted.spread / (1.25 * fit.typical + 1e-3)

    def predict_proba_one(self, state: Any) -> dict[Any, float]:
        """Each action's probability under the weights as they stand, exploration included."""
        shares = with_exploration(self._shares(state), self.explore, self.actions)
        if self._refitter.recollection:  # weights on the fields alone would mislead, and the others need a past
            mix = self._maker.policy
            return (self._with_fractions(mix) if mix and mix.snapshot.memory else self.policy()).probabilities(state)
        return {self._fractions.given(action): share for action, share in shares.items()}

    def predict_one(self, state: Any) -> Any:
        """The likeliest action, or None before anything is learned."""
        return likeliest(self.predict_proba_one(state))

    def value(self, state: Any) -> float:
        """The primal iterate v(state), penalties included; 0 while there is no evidence."""
        predicted, fit = self._predict(state)[0], self._refitter.fit
        return float(predicted.value[0] * fit.scale) if predicted and fit else 0.0

    def policy(self, time_limit: float | None = None, progress: Progress | None = None) -> Policy:
        """Finish the refits that are due, and distil the result into rules.

        With `time_limit`, in seconds, this gives the latest finished policy once the time is up, and the work goes on
        in the background. `progress` hears the share of the work that is done.
        """
        deadline = math.inf if time_limit is None else time.monotonic() + number_setting("time_limit", time_limit, 0)
        if time_limit is not None and not self._refitter.patient:
            deadline = min(deadline, time.monotonic() + _BRIEF_SECONDS)
        self._drain()
        if time_limit is None and self._sample.seen:
            self._refitter.settle(progress or (lambda share: None))
        self.poll()
        for _ in range(2):  # one that was under way, and then one from everything
            if self._maker.job is None:
                self._start_distilling(time_limit is not None)
            while self._maker.job and time.monotonic() < deadline and not self._maker.job.finished(0.02):
                (progress or (lambda share: None))(0.95)
            self.poll()
        return self._with_fractions(
            self._maker.policy
            or self._maker.described({"states": (), "fallback": uniform_choice(self.actions or [])}, 0)
        )

    def catch_up(self, progress: Progress | None = None) -> None:
        """Wait until every row has moved the weights. Calling this after each batch makes a run repeatable."""
        self._drain()
        if self._sample.full:
            self._refitter.catch_up(progress or (lambda share: None))

    def set_censored(self, survivors: Batch) -> None:
        """Take note of rows whose episodes go on but whose next states are not known yet, for the next refit."""
        before, self._sample.survivors = self._sample.survivors, Counter(map(label_key, survivors.action.tolist()))
        if before != self._sample.survivors and self._refitter.patient and not self._sample.full:
            self._refitter.fitted_at = 0

    def plan_with(self, caps: tuple[Cap, ...]) -> None:
        """Caps that the service keeps on each unit's actions."""
        self._refitter.caps = caps

    def never_wait(self) -> None:
        """From now on, a flood of rows during a refit counts only through the sample, and time limits are brief."""
        self._refitter.patient = False

    def expect_more(self, seconds: float) -> None:
        """Many more rows are waiting, so for that long, steps and refits give way to them."""
        self._refitter.flooded_until = time.monotonic() + seconds

    def refine(self, seconds: float) -> bool:
        """Its refits already use idle time."""
        return False

    def poll(self) -> None:
        """Take over what the background has finished, without waiting."""
        latest = self._maker.policy
        self._refitter.serves_memory = bool(latest and latest.snapshot.memory and not self._refitter.patient)
        self._refitter.poll()
        if self._maker.poll():
            self._refitter.start_over()

    def dump(self) -> StateDict:
        self._drain()
        return {
            "kind": self.KIND,
            "settings": stored_settings(self),
            "sample": self._sample.dump(),
            "fractions": self._fractions.values,
            "refitter": self._refitter.dump(),
            "policy": self._maker.policy and self._maker.policy.to_json(),
        }

    def restore(self, tree: StateDict) -> None:
        """Take over a dumped sample and fit, under this learner's own settings."""
        self._check(tree, "sample was", "half_life", "categories")
        stored, own = tree["settings"], stored_settings(self)
        same_objective = all(
            encode(stored.get(name)) == encode(own[name]) for name in ("gamma", "look_ahead", "caution", "budgets")
        )
        self._sample.restore(tree["sample"])
        self._fractions = Fractions(tree.get("fractions", ()))
        self._refitter.restore(tree["refitter"], same_objective)
        self._queue = Queue(self._limits, self._sample.log() if self._sample.seen else None)
        self._maker = self._policy_maker(Policy.from_json(tree["policy"]) if tree["policy"] else None)

    def _policy_maker(self, policy: Policy | None) -> PolicyMaker:
        return PolicyMaker(self._described("max_rules", "categories"), self.seed, policy)

    def _with_fractions(self, policy: Policy) -> Policy:
        """So that the policy answers with the price 2.15, and not with its label."""
        if not (fractions := self._fractions.values):
            return policy
        return Policy(replace(policy.snapshot, learner=policy.snapshot.learner | {"fractions": fractions}), self.seed)

    def _objective(self, actions: tuple[Label, ...]) -> Objective:
        return Objective(
            self.gamma,
            self.caution,
            np.zeros(len(actions)),
            excess_costs(self.budgets or [], list(actions)),
            self.look_ahead,
        )

    def _drain(self) -> None:
        if len(self._queue):
            self._learn(self._queue.take())

    def _learn(self, batch: Batch) -> None:
        batch = self._queue.admit(batch, self._sample)
        start = 0
        while start < len(batch):
            # The batch is cut where the sample fills, so that the rows beyond it are known.
            room = self._sample.capacity - self._sample.seen
            part = batch[start : start + (room if room > 0 else _SLICE)]
            rows = Dataset.of(part, self.categories or ())
            self._sample.add(rows, part.serial)
            self._refitter.add(rows)
            start += len(part)

    def _start_distilling(self, time_limited: bool) -> None:
        # Rows that wait for a refit are not in the fit, so the policy does not claim them.
        fit, learned = self._refitter.fit, self._refitter.learned
        budgets = self.planned_budgets or self.budgets or []
        source = self._refitter.adoptions, learned, not self._refitter.waiting, budgets, self.on_trial
        if fit is not None and self._maker.source != source:
            sample, recollection = self._sample, self._refitter.recollection
            shape = self.max_rules, self.explore, self.actions, budgets
            refitted = min(sample.evidence, self._refitter.adopted_at)
            settings = TreeSettings(*shape, sample.evidence, self.memory, self.on_trial, refitted, self.money_budgets)
            self._maker.source = source
            self._maker.begin(fit, recollection, sample.log(), settings, learned, sample.capped_rewards, time_limited)

    def _predict(self, state: Any) -> tuple[Prediction | None, np.ndarray]:
        record = checked_record(state, self._limits)
        self._drain()
        self._refitter.poll()
        if self._sample.seen > 4 * self._refitter.adopted_at:  # the weights would say too little
            self._refitter.settle(lambda share: None)
        if (fit := self._refitter.fit) is None:
            return None, np.zeros((1, 0))
        frame = frame_of_records([record]).with_categories(self.categories or ())
        propensity = fit.propensity(frame)
        predicted = fit.model.predict(fit.embedding(frame), propensity, fit.config) if fit.model else None
        if predicted and any(bound.crossed(frame)[0] for bound in fit.bounds or ()):
            blank = 0 * predicted.advantage
            return predicted._replace(bound=LowerBound(blank, blank, blank)), usual_actions(propensity)
        return predicted, propensity

    def _shares(self, state: Any) -> dict[Label, float]:
        (predicted, shares), fit = self._predict(state), self._refitter.fit
        if predicted and fit:
            open_to = supported(shares, fit.actions, fit.passing, fit.config)
            shares = choose(predicted.bound, shares, open_to, fit.objective, fit.config)[0]
        return dict(zip(fit.actions, (shares[0] / shares.sum(dtype=float)).tolist(), strict=True)) if fit else {}


def _names(categories: Iterable[str]) -> list[str]:
    names = [] if isinstance(categories, str) or not isinstance(categories, Iterable) else list(categories)
    if isinstance(categories, str) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"categories must be a list of field names; got {quoted(categories)}")
    return sorted(set(names))
