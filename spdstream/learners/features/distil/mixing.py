"""Makes the mix: rules on the caller's fields alone, whose probabilities are the best by a fit that remembers."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from spdstream.learners.budgets import excess_costs
from spdstream.learners.features.distil.allocation import Menu, TreeSettings, within_budgets
from spdstream.learners.features.distil.distilling import scored_rows
from spdstream.learners.features.distil.entries import Leaves, as_shares, snapshot_parts
from spdstream.learners.features.distil.structure import Splits, Structure
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.estimate.mixes import Judged, MixSystem
from spdstream.policy.memory import PAST
from spdstream.policy.snapshot import BudgetUse, Snapshot

_RARE = 0.02  # a smaller probability is left out


class _Mix(NamedTuple):
    rules: Leaves
    chosen: np.ndarray
    judged: Judged


class Mixer:
    """The log's rows must be in random order, and hold their pasts."""

    def __init__(self, fit: FittedModel, log: Dataset, settings: TreeSettings, tick: Callable[[], None]) -> None:
        self._fit, self._settings, self._tick, self._whole = fit, settings, tick, log.under(fit.actions)
        self._menu, self._caution = Menu(fit.actions, settings), fit.objective.caution * fit.config.mix_caution
        self._log, self._rows, self._estimates = scored_rows(fit, self._whole, settings.max_rules, tick)
        self._priced = self._estimates.scores - fit.objective.charge
        self._structure = Structure(
            self._log.state, self._rows, self._priced, self._estimates.posterior_errors, fit.config, tick
        )
        judged_on = fit.thinned(dataclasses.replace(log, step=np.arange(len(log))).under(fit.actions))
        self._states, self._places = judged_on.state, judged_on.step
        self.system = MixSystem(fit, fit.rows(judged_on))

    def judged(self, parts: dict[str, Any]) -> Judged:
        """The policy of a snapshot's parts."""
        return self.system.judged(
            by_action(parts["states"], self._fit.actions)[rule_places(parts["splits"], self._states)]
        )

    def judged_by_row(self, shares: np.ndarray) -> Judged:
        """`shares` is (rows, actions), for all of the log's rows."""
        return self.system.judged(shares[self._places])

    def is_better(self, one: Judged, other: Judged) -> bool:
        """By its lower bound, and by more than the noise of the difference."""
        system = self.system
        is_clear = one.value - other.value > system.error(one, other)
        return is_clear and system.bound(one, self._caution) > system.bound(other, self._caution)

    def suffices(self, one: Judged, remembering: Judged) -> bool:
        """Whether it clearly gains, and nearly as much as memory does. Then nothing that is hidden matters to a choice.

        The mix's own value is no guide there, as its ascent has found this system's errors too.
        """
        system, config = self.system, self._fit.config
        is_enough = system.bound(one, 0) >= config.sufficient_share * system.bound(remembering, 0)
        return is_enough and system.is_plausible(one) and system.bound(one, config.sufficient_evidence) > 0

    def parts(self, served: Snapshot | None) -> dict[str, Any]:
        """A mix that is `served` stays, unless the new one is better beyond noise."""
        fit, config, settings, system = self._fit, self._fit.config, self._settings, self.system
        mix = self._best(self._splits())
        if len(fewer := _merged(mix.rules.splits, mix.chosen, config.mix_alike)) < len(mix.rules.splits):
            mix = self._best(fewer)
        if served and not (settings.budgets or settings.explore) and all(e.gain is not None for e in served.states):
            rules, chosen = self._leaves(served.splits), by_action(served.states, fit.actions)
            kept = _Mix(rules, chosen, self.judged({"states": served.states, "splits": served.splits}))
            is_whole = np.allclose(chosen.sum(axis=1), 1) and rules.size <= settings.max_rules
            mix = (
                kept
                if is_whole and mix.judged.value - kept.judged.value < system.error(mix.judged, kept.judged)
                else mix
            )
        rules, chosen, judged = mix
        usual, by_rule = rules.usual(), system.by_rule(rule_places(rules.splits, self._states), rules.size)
        # Halfway, the slopes share the whole gain out among the rules. It is for a decision, as a tree's gains are.
        slopes = by_rule.slopes(by_rule.judged((chosen + usual) / 2)) * (1 - self._rows.discount.mean())
        gains, needed = ((chosen - usual) * slopes).sum(axis=1), fit.objective.caution * config.mix_evidence
        bar = fit.objective.caution * config.trial_evidence if settings.on_trial else needed
        if not settings.budgets and system.bound(judged, bar) < 0:
            chosen, gains = chosen if system.bound(judged, needed / 2) >= 0 else usual, gains * np.nan
        estimates = dataclasses.replace(self._estimates, value=system.values(by_rule.judged(chosen))[: len(self._rows)])
        return snapshot_parts(fit, rules, estimates, self._menu, chosen, gains, fit.objective.charge) | {
            "budgets": self._uses(rules, chosen, slopes),
            "importance": as_shares(self._structure.lost_without(rules.splits, chosen)),
        }

    def _splits(self) -> Splits:
        """By a regression of what the policy with memory does, and of the advantages.

        A search on the scores would also split where chance has put a few like units together.
        """
        fields = [field for field in self._estimates.fields if not field.startswith(PAST)]
        advantage = self._estimates.advantage
        targets = np.hstack([self._remembering, advantage / (2 * np.sqrt((advantage**2).sum(axis=1).mean()) + 1e-12)])
        return self._structure.regression(fields, targets, min(self._settings.max_rules, self._fit.config.mix_rules))

    @property
    def _remembering(self) -> np.ndarray:
        return np.eye(self._priced.shape[1])[self._priced.argmax(axis=1)]

    def _leaves(self, splits: Splits) -> Leaves:
        traffic, near_rows = self._settings.traffic, self._fit.config.near_rows
        return Leaves(splits, self._log.state, self._rows, self._whole, traffic, None, near_rows)

    def _best(self, splits: Splits) -> _Mix:
        self._tick()
        rules = self._leaves(splits)
        by_rule, feasible = (
            self.system.by_rule(rule_places(splits, self._states), rules.size),
            partial(self._feasible, rules),
        )
        shares = by_rule.best(rules.means(self._remembering) + 1e-6, rules.usual(), self._caution, feasible)
        if not self.system.is_plausible(by_rule.judged(shares)):
            shares = feasible(rules.usual())
        if not self._settings.budgets:
            shares = np.where(shares >= np.minimum(_RARE, shares.max(axis=1, keepdims=True)), shares.round(2), 0)
            shares /= shares.sum(axis=1, keepdims=True)
        return _Mix(rules, shares, by_rule.judged(shares))

    def _feasible(self, rules: Leaves, weights: np.ndarray) -> np.ndarray:
        """The nearest probabilities that keep the budgets, by tilting each action with its cost."""
        excess = excess_costs(self._settings.budgets, list(self._fit.actions))
        excess, prices = excess / np.ptp(excess, axis=1, keepdims=True).clip(1e-12), np.zeros(len(excess))

        def tilted() -> np.ndarray:
            logs = np.where(rules.open_to, np.log(weights.clip(1e-12)) - prices @ excess, -np.inf)
            shares = np.exp(logs - logs.max(axis=1, keepdims=True))
            return shares / shares.sum(axis=1, keepdims=True)

        for budget in list(range(len(prices))) * min(len(prices), 3):
            low, high = 0.0, 60.0
            for _ in range(25):
                prices[budget] = (low + high) / 2
                low, high = (
                    (prices[budget], high) if self._overs(rules, tilted())[budget] > 0 else (low, prices[budget])
                )
            prices[budget] = high
        return tilted()

    def _overs(self, rules: Leaves, chosen: np.ndarray) -> np.ndarray:
        """By budget, the mean cost less the limit."""
        traffic, excess = rules.logged.sum(axis=1), excess_costs(self._settings.budgets, list(self._menu.actions))
        return traffic / traffic.sum() @ self._menu.served(chosen, rules.open_to) @ excess.T

    def _uses(self, rules: Leaves, chosen: np.ndarray, slopes: np.ndarray) -> tuple[BudgetUse, ...]:
        traffic = rules.logged.sum(axis=1)
        priced = within_budgets(slopes, traffic, rules.open_to, self._menu, self._settings, self._fit.scale)[1]
        overs = self._overs(rules, chosen).tolist()
        return tuple(replace(use, use=use.limit + over) for use, over in zip(priced, overs, strict=True))


def _merged(splits: Splits, chosen: np.ndarray, alike: float) -> Splits:
    """Without the splits under which all rules have nearly the same probabilities."""
    under = {-1 - rule: [rule] for rule in range(len(chosen))}
    for place in reversed(range(len(splits))):
        under[place] = under[splits[place].yes] + under[splits[place].no]
    kept = [place for place in range(len(splits)) if np.ptp(chosen[under[place]], axis=0).max() >= alike]
    children = [child for place in kept for child in (splits[place].yes, splits[place].no)]
    leaves = sorted(set(children) - set(kept), key=lambda child: min(under[child]))
    moved = {old: new for new, old in enumerate(kept)} | {old: -1 - new for new, old in enumerate(leaves)}
    return tuple(replace(splits[place], yes=moved[splits[place].yes], no=moved[splits[place].no]) for place in kept)
