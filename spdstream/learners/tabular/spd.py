"""The default learner."""

import math
import struct
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from river import base

from spdstream.data.batch import Batch, raise_first, to_batch
from spdstream.data.columns import Problems
from spdstream.data.labels import Label, logged_label, to_label
from spdstream.data.limits import Limits, discount_setting, number_setting, whole_setting
from spdstream.learners.budgets import Budget
from spdstream.learners.discounting import Discounting
from spdstream.learners.exploration import likeliest, uniform_choice, with_exploration
from spdstream.learners.extremes import capped_note
from spdstream.learners.hindsight import Hindsight
from spdstream.learners.settings import SharedSettings
from spdstream.learners.snapshots import new_policy
from spdstream.learners.stored import Stored, stored_settings
from spdstream.learners.synchronous import SynchronousLearner
from spdstream.learners.tabular import room
from spdstream.learners.tabular.capping import Capping
from spdstream.learners.tabular.counts import ABSENT, Counts
from spdstream.learners.tabular.entries import snapshot_parts
from spdstream.learners.tabular.exploration import Exploration
from spdstream.learners.tabular.iterate import RunningIterate
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.learners.tabular.offers import Offers
from spdstream.learners.tabular.outlay import table_outlay
from spdstream.learners.tabular.saddle import Saddle
from spdstream.learners.tabular.solving import as_it_stands, solve
from spdstream.learners.tabular.tables import END, NONE, NumberedRows
from spdstream.policy import Policy
from spdstream.policy.snapshot import SNAPSHOT_FORMAT, Cap
from spdstream.runtime.storage import StateDict

MAX_HORIZON = 10_000
_QUEUE_CELLS = 4 * 4096


class SPD(SharedSettings, SynchronousLearner, Stored, base.Estimator):
    """Learns a value and a randomized policy from transitions, by stochastic primal-dual steps.

    Each transition is counted, and then moves its state's value (the primal variable v) and its pair's
    discounted occupancy (the dual variable λ). docs/method.md says how this differs from the paper.

    Parameters
    ----------
    gamma
        The discount per step: 0.95 by default, or 1 with a horizon.
    horizon
        The number of decisions in an episode, if that is fixed. The policy then depends on the period.
    caution
        How near the policy stays to the logged behaviour where data is thin. 0 trusts every average.
    explore
        The share of decisions drawn uniformly. A system that acts on the policy needs some.
    actions
        The actions to explore in every state. By default, those logged in that state.
    budgets
        Limits on the mean cost of a decision.
    half_life
        The number of transitions after which evidence counts half. By default nothing is forgotten.
    max_successors
        How many next states are kept per state and action.
    seed
        Seeds the policy's draws, and the choice of successors to keep.
    limits
        Bounds on the input.
    look_ahead
        Seconds. If set, a row with a column `elapsed` is discounted by exp(−elapsed / look_ahead), and not by `gamma`.
    memory
        If the units' pasts matter, the policy also gets rules that read them, which `Policy.follow` uses.

    Examples
    --------
    >>> learner = SPD(gamma=0.9)
    >>> for _ in range(50):
    ...     learner.learn_one(("worn", "run", "worn", 1.0))
    ...     learner.learn_one(("worn", "repair", "new", -2.0))
    ...     learner.learn_one(("new", "run", "new", 3.0))
    >>> policy = learner.policy()
    >>> policy.best("worn"), round(policy.value("worn"), 6)
    ('repair', 25.0)

    References
    ----------
    Y. Chen and M. Wang, Stochastic Primal-Dual Methods and Sample Complexity of Reinforcement Learning,
    arXiv:1612.02516.
    """

    KIND = "spd"
    _offers = Offers()  # pickles of the first release lack it
    _caps: tuple[Cap, ...] = ()
    _settled = (-1, 0)  # at how many transitions a solve got back to which period

    def __init__(
        self,
        gamma: float | None = None,
        horizon: int | None = None,
        caution: float = 1.0,
        explore: float = 0.0,
        actions: Iterable[Any] | None = None,
        budgets: Iterable[Budget] | None = None,
        half_life: float | None = None,
        max_successors: int = 128,
        seed: int | None = None,
        limits: Limits | None = None,
        look_ahead: float | None = None,
        memory: bool = False,
    ) -> None:
        self.horizon = None if horizon is None else whole_setting("horizon", horizon, 1, MAX_HORIZON)
        self.gamma = (1.0 if horizon else 0.95) if gamma is None else discount_setting(gamma, horizon)
        self._configure(caution, explore, actions, budgets, half_life, seed, limits, look_ahead, memory)
        if self.look_ahead and self.horizon:
            raise ValueError("look_ahead does not go with a horizon, which counts decisions and not time")
        self.max_successors = whole_setting("max_successors", max_successors, 1, 1_000_000)

        self._counts = Counts(
            self._limits, self.max_successors, self.half_life, self.seed or 0, Discounting(self.gamma, self.look_ahead)
        )
        self._iterate = self._new_iterate()
        self._offers = Offers()
        self._queue: list[float] = []
        self._unpriced_values: np.ndarray | None = None
        self._open_the_queue()

    @property
    def transitions(self) -> int:
        """How many it has learned from."""
        return self._counts.transitions + len(self._queue) // 4

    @property
    def n_states(self) -> int:
        """How many states it has seen."""
        return len(self._counts.states)

    @property
    def n_pairs(self) -> int:
        """How many pairs of state and action it holds."""
        self._drain()
        return len(self._counts.pairs)

    @property
    def capped_rewards(self) -> int:
        """How many rewards lie so far beyond all others that they are capped."""
        self._drain()
        return self._capping.capped

    @property
    def busy(self) -> bool:  # type: ignore[override]
        """Whether work in the background will give a newer policy."""
        return self._hindsight.job is not None

    @property
    def trouble(self) -> str | None:  # type: ignore[override]
        """Why the latest correction for hidden state failed, until one succeeds."""
        return self._hindsight.trouble

    def learn_one(self, transition: Any) -> None:
        """Take one step on `(state, action, next_state, reward[, done])`."""
        # Compiled code pays in batches, so checked rows wait in a queue that every read drains first.
        try:
            states, actions, largest, queue = self._familiar
            if len(transition) == 4:
                state, action, next_state, reward = transition
                following = states[next_state]
            else:
                state, action, next_state, reward, done = transition
                following = END if _FLAGS[done] else states[next_state]
            if (type(reward) is float or isinstance(reward, _PLAIN_NUMBERS)) and abs(reward) <= largest:
                queue += states[state], actions[action], following, reward
                return None if len(queue) < _QUEUE_CELLS else self._drain()
        except (KeyError, TypeError, ValueError):
            pass
        return self._learn_unfamiliar(transition)

    def learn_many(self, rows: Any) -> None:
        """Count every row, then take one step on each pair they touch. One bad row refuses them all.

        `rows` is an iterable of transitions, a dataframe, or a mapping of the columns `state`, `action`,
        `next_state` and `reward`, and optionally `done`, `count`, `reward_variance` and `elapsed`. With `unit`, and
        `time` unless each unit's rows are in order, `policy` allows for effects that no state shows.
        """
        batch = to_batch(rows, self._limits, timed=bool(self.look_ahead))
        self._drain()
        if len(batch):
            if self.horizon:
                raise_first(self.refusals(batch), len(batch))
            weights = self._counts.weights(numbered := self._counts.number(batch), batch.probability)
            numbered = self._capped(numbered, weights)
            self._iterate.step_once(self._counts.add_weighted(numbered, weights))
            self._hindsight.sample.add(batch)
            if batch.offer is not None:
                self._offers.add(numbered.state, batch.offer)
            self._open_the_queue()

    def refine(self, seconds: float) -> bool:
        """Take further steps for about that long, largest residual first. Returns whether there are more to take."""
        self._drain()
        return self._iterate.refine(number_setting("seconds", seconds, 0))

    def refusals(self, batch: Batch) -> Problems:
        """The rows of a checked batch that this learner has no room for."""
        self._drain()
        beyond = room.refusals(self._counts, self.horizon, batch) if self.horizon else {}
        return Problems(beyond | self._counts.refusals(batch))

    def prediction_errors(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """For rows not yet learned whose pair is well known: its number, and the error in deviations."""
        self._drain()
        return self._iterate.standard_errors(
            self._counts.find(to_batch(rows, self._limits, timed=bool(self.look_ahead)))
        )

    def predict_proba_one(self, state: Any, period: int = 0) -> dict[Label, float]:
        """Each action's probability under the iterate as it stands, exploration included.

        Once `policy` has found hidden state, the iterate would mislead, and the mix answers.
        """
        shares = self._by_action(state, period, "probability")
        if shares and (mixed := self._hindsight.shares(state, shares)):
            return mixed
        if not shares and len(pairs := self._counts.pairs):
            totals = np.bincount(pairs["action"], pairs["count"], len(self._counts.actions))
            shares = dict(zip(self._counts.actions.shown, (totals / totals.sum()).tolist(), strict=True))
        return with_exploration(shares, self.explore, self.actions and list(map(self._as_logged, self.actions)))

    def predict_one(self, state: Any, period: int = 0) -> Label | None:
        """The likeliest action, or None before anything is learned."""
        return likeliest(self.predict_proba_one(state, period))

    def value(self, state: Any, period: int = 0) -> float:
        """The primal iterate v(state), penalties included; 0 where the log has not acted."""
        number = self._find(state, period)
        return 0.0 if number < 0 else float(self._iterate.arrays.states[number, period]["value"])

    def occupancy(self, state: Any, period: int = 0) -> dict[Label, float]:
        """The dual iterate λ(state, action) of each logged action."""
        return self._by_action(state, period, "occupancy")

    def policy(self, time_limit: float | None = None, progress: object = None) -> Policy:
        """Solve from the iterate until nothing moves, and return the result.

        With `time_limit`, in seconds, it may stop early; `Policy.converged` is then False, and the next call goes on
        from there. A limit of 0 gives the iterate as it stands, unless budgets have to be met first.
        """
        seconds = math.inf if time_limit is None else number_setting("time_limit", time_limit, 0)
        self._drain()
        unknown: dict[str, Any] = {"states": (), "fallback": uniform_choice(self.actions or [])}
        parts = self._solved(seconds) if len(self._counts.pairs) else unknown
        about, notes = self._described() | parts.pop("learner", {}), capped_note(self.capped_rewards)
        table = new_policy(SNAPSHOT_FORMAT, self.transitions, about, self.seed, notes=notes, **parts)
        if self.horizon or not table.snapshot.states:
            return table
        corrected = self._hindsight.corrected(table, self, self._caps, waits=time_limit is None)
        return table if corrected is table else Policy(corrected.snapshot, self.seed)

    def plan_with(self, caps: tuple[Cap, ...]) -> None:
        """Caps that the service keeps on each unit's actions."""
        self._caps = caps

    def resume_from(self, other: "SPD") -> None:
        """Serve another learner's correction for hidden state, until this one has made its own."""
        self._hindsight.resume_from(other._hindsight)

    def merge(self, other: "SPD") -> Self:
        """Add another learner's counts to this one's, and return this one."""
        if not isinstance(other, SPD):
            raise TypeError(f"can only merge another SPD; got {type(other).__name__}")
        if other.half_life != self.half_life:
            raise ValueError(f"cannot merge a half_life of {other.half_life} into one of {self.half_life}")
        if other.look_ahead != self.look_ahead:
            raise ValueError(f"cannot merge a look_ahead of {other.look_ahead} into one of {self.look_ahead}")
        self._drain()
        other._drain()
        theirs = other._counts
        if self.horizon and max(len(theirs.pairs), len(theirs.states)) > room.spare(self._counts, self.horizon):
            raise room.too_many(self._counts, self.horizon, "the sum of both learners' pairs")
        if len(theirs.pairs):
            capping, their_capping = self._capping, other._capping
            self._iterate.step_once(self._counts.merge(theirs))
            capping.merge(their_capping)
            self._forget_what_was_capped()
            self._offers.merge(other._offers, list(map(self._counts.states.find, theirs.states.shown)))
        self._open_the_queue()
        return self

    def dump(self) -> StateDict:
        self._drain()
        return {
            "kind": self.KIND,
            "settings": stored_settings(self),
            "counts": self._counts.dump(),
            "iterate": self._iterate.dump(),
            "offers": self._offers.dump(),
            "extremes": self._capping.dump(),
            "hindsight": self._hindsight.dump() if self._hindsight.sample.seen else None,
        }

    def restore(self, tree: StateDict) -> None:
        """Take over dumped counts, under this learner's own settings."""
        self._check(tree, "counts were", "half_life", "max_successors")
        stored = tree["settings"]
        self._queue.clear()
        self._counts.restore(tree["counts"])
        self._capping = Capping(self._counts, tree.get("extremes"))
        self._offers = Offers.restored(tree.get("offers", {}))
        self._hindsight = Hindsight()
        if stored_rows := tree.get("hindsight"):
            self._hindsight.restore(stored_rows)
        if self.horizon and self.horizon != stored["horizon"] and room.spare(self._counts, self.horizon) < 0:
            raise room.too_many(self._counts, self.horizon, "the number of stored pairs or states")
        self._settled = SPD._settled
        self._open_the_queue()
        self._iterate = self._new_iterate()
        same_steps = stored["horizon"] == self.horizon and bool(stored.get("look_ahead")) == bool(self.look_ahead)
        if same_steps and len(stored["budgets"] or ()) == len(self.budgets or ()):
            self._iterate.restore(tree["iterate"])
        elif len(self._counts.pairs):
            self._iterate.step_once(np.arange(len(self._counts.pairs), dtype=np.int32))

    def _solved(self, seconds: float) -> dict[str, Any]:
        model, budgets = EmpiricalModel(self._counts), self.planned_budgets or self.budgets or []
        if self.survivors:
            model.add_survivors(*self._counts.find(self.survivors)[:2])
        exploration, start = Exploration(model, self.explore, self.actions), self._iterate.starting_point(model)
        saddle = Saddle(model, model.gamma(self.gamma), self.horizon, self._iterate.update_caution())
        if seconds == 0 and not budgets:
            outcome = as_it_stands(saddle, start)
        else:
            # Under budgets the iterate holds priced values, which are far from where the solver begins.
            if budgets and (kept := self._unpriced_values) is not None and kept.shape[1] == model.size:
                start = start._replace(values=kept)
            resumes = self._settled[0] == self.transitions and self._settled[1]
            outcome = solve(saddle, exploration, budgets, start, resumes or self.horizon or 0, seconds)
            self._iterate.adopt(model, outcome)
            self._unpriced_values, self._settled = outcome.unpriced_values, (self.transitions, outcome.solution.settled)
        offers = self._offers if self.explorers else None
        parts = snapshot_parts(saddle, exploration, outcome, self.budgets or [], self.actions or [], offers)
        return parts | {"learner": table_outlay(model, outcome.policy, self.gamma, self.horizon) if self.live else {}}

    @cached_property
    def _capping(self) -> Capping:  # pickles of the first release lack it
        return Capping(self._counts)

    @cached_property
    def _hindsight(self) -> Hindsight:
        return Hindsight()

    def _capped(self, rows: NumberedRows, weights: np.ndarray | None = None) -> NumberedRows:
        rows = self._capping.admit(rows, weights)
        self._forget_what_was_capped()
        return rows

    def _forget_what_was_capped(self) -> None:
        if self._capping.lowered:
            self._capping.lowered, self._iterate = False, self._new_iterate()
            self._iterate.step_once(np.arange(len(self._counts.pairs), dtype=np.int32))

    def _new_iterate(self) -> RunningIterate:
        return RunningIterate(self._counts, self.gamma, self.horizon, self.caution, self.budgets or [])

    def _open_the_queue(self) -> None:
        """What `learn_one` needs, in one lookup. Near the horizon's limit, no reward passes for plain."""
        counts, crowded = self._counts, self.horizon and room.spare(self._counts, self.horizon) < _QUEUE_CELLS
        self._familiar = (
            counts.states.ids,
            counts.actions.ids,
            -1 if crowded else self._limits.max_reward,
            self._queue,
        )

    def _learn_unfamiliar(self, transition: Any) -> None:
        """A transition with a new label, an unusual type or a fault."""
        counts, limits = self._counts, self._limits
        if isinstance(transition, tuple | list) and len(transition) in (4, 5):
            state, action, next_state, reward, done = (*transition, False)[:5]
            plain = isinstance(reward, _PLAIN_NUMBERS) and abs(reward) <= self._familiar[2] and type(done) is bool
            if plain and len(counts.states) + 2 <= limits.max_states and len(counts.actions) < limits.max_actions:
                state, action = to_label(state, "state", limits), to_label(action, "action", limits)
                next_state = None if done else to_label(next_state, "next_state", limits)
                self._queue += counts.states.add(state), counts.actions.add(action)
                self._queue += END if next_state is None else counts.states.add(next_state), reward
                if len(self._queue) >= _QUEUE_CELLS:
                    self._drain()
                return
        batch = to_batch([transition], limits, timed=bool(self.look_ahead))
        raise_first(self.refusals(batch), 1)
        rows = self._capped(counts.number(batch))
        self._iterate.step_each(rows)
        self._hindsight.sample.add(batch)
        self._open_the_queue()

    def _drain(self) -> None:
        if self._queue:
            state, action, next_state, reward = (
                np.frombuffer(struct.pack(f"{len(self._queue)}d", *self._queue)).reshape(-1, 4).T
            )
            self._queue.clear()
            numbers = state.astype(np.int32), action.astype(np.int32), next_state.astype(np.int32)
            rows = self._capped(NumberedRows(*numbers, reward.copy(), ABSENT, ABSENT, ABSENT))
            self._iterate.step_each(rows)
            self._open_the_queue()

    def _find(self, state: Any, period: int) -> int:
        whole_setting("period", period, 0, (self.horizon or 1) - 1)
        self._drain()
        return self._counts.states.find(logged_label(state, "state"))

    def _by_action(self, state: Any, period: int, field: str) -> dict[Label, float]:
        number = self._find(state, period)
        tables, column = self._counts.tables, self._iterate.arrays.pairs[field]
        found = {}
        pair = NONE if number < 0 else tables.states["first_pair"][number]
        while pair != NONE:
            found[self._counts.actions.shown[tables.pairs[pair]["action"]]] = float(column[pair, period])
            pair = tables.pairs[pair]["next_pair"]
        return found

    def _as_logged(self, action: Label) -> Label:
        number = self._counts.actions.find(action)
        return action if number < 0 else self._counts.actions.shown[number]


_FLAGS = {False: False, True: True}  # a lookup, so that 0, 1 and NumPy's booleans pass and nothing else
_PLAIN_NUMBERS: Any = (float, int, np.float32, np.integer)
