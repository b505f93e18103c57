"""Turns a fit into the parts of a snapshot: one tree of rules, each with its evidence."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from spdstream.learners.budgets import excess_costs
from spdstream.learners.features.distil.allocation import Menu, TreeSettings, money_charge, row_prices, within_budgets
from spdstream.learners.features.distil.dagger import imagined_rows
from spdstream.learners.features.distil.entries import Leaves, as_shares, snapshot_parts
from spdstream.learners.features.distil.estimates import Estimates
from spdstream.learners.features.distil.hysteresis import head_start, unless_within_noise
from spdstream.learners.features.distil.planning import CapPlan
from spdstream.learners.features.distil.structure import Splits, Structure
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.leaves import by_action, rule_shares
from spdstream.learners.features.encode.retiring import off_offer
from spdstream.learners.features.estimate.fitted import FittedModel, Progress, check_box
from spdstream.policy import Policy
from spdstream.policy.snapshot import BudgetUse

_IMAGINED_VISITS = 0.02  # budgets go by the logged rows, but every rule must count for something


class _Tree(NamedTuple):
    """`scores` and `chosen` are (rules, actions). `worth` is the chosen scores' sum over the policy's visits."""

    structure: Structure
    splits: Splits
    rules: Leaves
    scores: np.ndarray
    chosen: np.ndarray
    uses: tuple[BudgetUse, ...]
    worth: float


def distil(
    fit: FittedModel,
    log: Dataset,
    settings: TreeSettings,
    progress: Progress,
    served: Policy | None = None,
    anchor: Policy | None = None,
    plan: CapPlan | None = None,
) -> dict[str, Any]:
    """The log's rows must be in random order. What is `served` changes only for a gain beyond noise.

    Where the fit is unsure, the rules stay near the `anchor`, or else near the log. Under caps they follow a `plan`.
    """
    tick, menu, whole = partial(progress, 0.95), Menu(fit.actions, settings), log.under(fit.actions)
    config = fit.config
    earlier = served.snapshot if config.hysteresis and served and served.snapshot.states else None
    log, rows, estimates = scored_rows(fit, whole, settings.max_rules, tick, plan)
    if anchor is not None:
        estimates = estimates.anchored(rule_shares(anchor, log.state, fit.actions), rows, fit)
    prices = row_prices(estimates, rows, menu, settings) if fit.model else np.zeros(len(settings.budgets))
    charge = prices @ excess_costs(settings.budgets, list(fit.actions))
    # An action that gains everywhere needs no split, unless there is money for only those who gain most.
    for_money = config.lower_price * money_charge(estimates, rows, menu, settings, fit.actions) if fit.model else 0

    def tree_at(charge: np.ndarray) -> _Tree:
        priced = estimates.scores - charge - for_money
        lead = head_start(earlier, log, rows, priced, estimates.posterior_errors, config.head_start)
        structure = Structure(log.state, rows, priced + lead, estimates.posterior_errors, config, tick)
        splits = structure.splits(estimates.fields, settings.max_rules, earlier.splits if earlier else None)
        rules = Leaves(splits, log.state, rows, whole, settings.traffic, earlier, config.near_rows)
        scores, visits = rules.means(estimates.scores), rules.totals(estimates.visits)
        leading = scores if settings.budgets else scores + rules.means(lead)
        chosen, uses = within_budgets(leading, visits, rules.open_to, menu, settings, fit.scale)
        return _Tree(structure, splits, rules, scores, chosen, uses, float(visits @ (chosen * scores).sum(axis=1)))

    # 1. The splits, from each row's scores less the budgets' prices, and each rule's best actions.
    tree = tree_at(charge)
    if _wastes_a_budget(tree.uses, prices * fit.scale):
        tree = max(tree, tree_at(config.lower_price * charge), key=lambda one: one.worth)
    structure, splits, rules, scores, chosen, uses, _ = tree

    # 2. Which of those stand.
    doubtful = np.zeros(rules.size, bool)
    if fit.model and uses:  # a rule's mean score says little about its marginal row
        priced_uses = zip(uses, (prices * fit.scale).tolist(), strict=True)
        uses = tuple(replace(use, price=price or use.price) if use.price else use for use, price in priced_uses)
    elif fit.model:
        chosen, doubtful = _on_the_evidence(fit, rules, estimates, chosen, scores, settings.on_trial)
    elif not fit.propensity.deterministic and not uses:  # a log that varies is too short to judge, and is followed
        chosen = rules.means(rows.propensity)

    # 3. What each rule says of itself.
    gains = np.where(doubtful, np.nan, (rules.means(estimates.advantage) * chosen).sum(axis=1))
    if plan:
        # A cap's price is close to the best action's gain, and would fall if that were barred or too dear. So where a
        # rule spends a cap, its other actions rank as if that price had been paid.
        of_caps = rules.means(plan.prices)
        charge = charge + ((chosen * of_caps).sum(axis=1, keepdims=True) - of_caps).clip(0)
    return snapshot_parts(fit, rules, estimates, menu, chosen, gains, charge) | {
        "budgets": uses,
        "importance": as_shares(structure.lost_without(splits, chosen)),
    }


def scored_rows(
    fit: FittedModel, log: Dataset, max_rules: int, tick: Callable[[], None], plan: CapPlan | None = None
) -> tuple[Dataset, Design, Estimates]:
    """The rows that the tree is taught on: some of the log's, and then those that it would lead to."""
    retired, log = off_offer(log), fit.thinned(log)[: fit.config.tree_rows]
    real = len(log := plan.rows if plan else log)
    log = join_datasets([log, *imagined_rows(fit, log, max_rules, tick)])
    rows = fit.rows(log)
    estimates = Estimates.of(fit, log.state, rows, tick, plan)
    check_box(estimates.value[:real], rows[:real], fit.objective)
    if retired.any():  # or the tree would be split for their sake
        estimates.scores[:, retired] = estimates.scores.min(axis=1, keepdims=True)
    estimates.visits[real:] = _IMAGINED_VISITS * rows.weight[real:]
    return log, rows, estimates


def _wastes_a_budget(uses: tuple[BudgetUse, ...], prices: np.ndarray) -> bool:
    """Whether a budget is worth far less to the rules than to the rows, at their `prices`.

    If more rows want an action than a budget can pay for, and all about as much, its price takes their whole gain. Then
    no split sets them apart, and the budget goes unspent or to everybody. At a lower price they stand out.
    """
    return any(use.price is not None and use.price < price / 2 for use, price in zip(uses, prices, strict=True))


def _on_the_evidence(
    fit: FittedModel, rules: Leaves, estimates: Estimates, chosen: np.ndarray, scores: np.ndarray, on_trial: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The `chosen` actions, unless the served ones are as good within noise, and which rules claim no gain."""
    config = fit.config
    advantage, errors = rules.means(estimates.advantage), rules.means(estimates.posterior_errors)
    proven = np.zeros(rules.size, bool)
    if rules.kept:
        proven = np.array([entry.gain is not None for entry in rules.kept])
        before = by_action(rules.kept, fit.actions).argmax(axis=1)
        stays = proven & rules.open_to[np.arange(rules.size), before]
        chosen = unless_within_noise(chosen, np.eye(len(fit.actions))[before], stays, scores, errors)
    bars = (config.trial_evidence,) * 2 if on_trial else (config.tree_evidence, config.rule_evidence)
    needed = np.outer(bars, fit.objective.caution * (1 - proven / 2))  # a rule that has passed need not pass in full
    return chosen, _in_doubt(chosen - rules.usual(), advantage, errors, rules.logged.sum(axis=1), *needed)


def _in_doubt(
    change: np.ndarray,
    advantage: np.ndarray,
    posterior_errors: np.ndarray,
    traffic: np.ndarray,
    together: np.ndarray,
    alone: np.ndarray,
) -> np.ndarray:
    """The rules that claim no gain. `change` is their choice less the log's mix, and the last two are their bars.

    If the policy as a whole is not clearly better than the log, most of its rules' gains are the winner's curse, and
    each must stand on its own evidence.
    """
    gain, errors = (change * advantage).sum(axis=1), np.einsum("ra,rad->rd", change, posterior_errors)
    if traffic @ gain >= np.average(together, weights=traffic) * np.sqrt(((traffic @ errors) ** 2).mean()):
        return np.zeros(len(gain), bool)
    return gain < alone * np.sqrt((errors**2).mean(axis=1))
