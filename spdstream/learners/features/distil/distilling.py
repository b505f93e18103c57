"""Turns a fit into the parts of a snapshot: one tree of rules, each with its evidence."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array

from spdstream.data.frame import Frame
from spdstream.learners.budgets import excess_costs
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.distil.allocation import Menu, TreeSettings, row_prices, within_budgets
from spdstream.learners.features.distil.dagger import imagined_rows
from spdstream.learners.features.distil.estimates import Estimates
from spdstream.learners.features.distil.fence import tried_nearby
from spdstream.learners.features.distil.hysteresis import head_start, unless_within_noise
from spdstream.learners.features.distil.structure import Splits, Structure
from spdstream.learners.features.encode.chunks import chunks
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.learners.features.estimate.fitted import FittedModel, Progress, check_box
from spdstream.policy import Policy
from spdstream.policy.snapshot import BudgetUse, Choice, Entry, Snapshot

_IMAGINED_VISITS = 0.02  # budgets go by the logged rows, but every rule must count for something


class _Leaves:
    """A tree's `splits`, and what the rows under each of its rules say. Arrays are by rule, and then by action.

    `logged` counts the `whole` log's rows, scaled to `traffic`. `kept` are the served rules, if the splits are theirs.
    """

    def __init__(
        self,
        splits: Splits,
        states: Frame,
        rows: Design,
        whole: Dataset,
        traffic: float,
        earlier: Snapshot | None,
        near_rows: int,
    ) -> None:
        self.size, self._rows = len(splits) + 1, rows
        self.kept = earlier.states if earlier and splits is earlier.splits else None
        self._places = places = rule_places(splits, states)
        shares = rows.weight / np.maximum(self.totals(rows.weight), 1e-300)[places]
        self._members = coo_array((shares, (places, np.arange(len(places)))), (self.size, len(places))).tocsc()
        self.logged = np.zeros((self.size, len(whole.actions)))
        weight = whole.weight * traffic / whole.weight.sum()
        np.add.at(self.logged, (rule_places(splits, whole.state), whole.action), weight)
        self.open_to = _open_to(self.means(rows.supported) > 0, tried_nearby(splits, self.logged, near_rows))

    def totals(self, column: np.ndarray | None = None) -> np.ndarray:
        """The sum of a number of each row, or the number of rows."""
        return np.bincount(self._places, column, self.size)

    def means(self, column: np.ndarray) -> np.ndarray:
        """The first axis of `column` is the rows'."""
        flat = column.reshape(len(column), -1)
        pieces = (self._members[:, part] @ flat[part].astype(float) for part in chunks(len(column)))
        return sum(pieces, np.zeros(1)).reshape(self.size, *column.shape[1:])

    def usual(self) -> np.ndarray:
        """The log's own mix of actions."""
        traffic = self.logged.sum(axis=1, keepdims=True)
        return np.where(traffic > 0, self.logged / traffic.clip(1e-300), self.means(self._rows.propensity))


class _Tree(NamedTuple):
    """`scores` and `chosen` are (rules, actions). `worth` is the chosen scores' sum over the policy's visits."""

    structure: Structure
    splits: Splits
    rules: _Leaves
    scores: np.ndarray
    chosen: np.ndarray
    uses: tuple[BudgetUse, ...]
    worth: float


def distil(
    fit: FittedModel, log: Dataset, settings: TreeSettings, progress: Progress, served: Policy | None = None
) -> dict[str, Any]:
    """The log's rows must be in random order. What is `served` changes only for a gain beyond noise."""
    tick, menu, whole = partial(progress, 0.95), Menu(fit.actions, settings), log.under(fit.actions)
    config = fit.config
    earlier = served.snapshot if config.hysteresis and served and served.snapshot.states else None
    log, rows, estimates = _scored_rows(fit, whole, settings.max_rules, tick)
    prices = row_prices(estimates, rows, menu, settings) if fit.model else np.zeros(len(settings.budgets))
    charge = prices @ excess_costs(settings.budgets, list(fit.actions))

    def tree_at(charge: np.ndarray) -> _Tree:
        priced = estimates.scores - charge
        lead = head_start(earlier, log, rows, priced, estimates.posterior_errors, config.head_start)
        structure = Structure(log.state, rows, priced + lead, estimates.posterior_errors, config, tick)
        splits = structure.splits(estimates.fields, settings.max_rules, earlier.splits if earlier else None)
        rules = _Leaves(splits, log.state, rows, whole, settings.traffic, earlier, config.near_rows)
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
        chosen, doubtful = _on_the_evidence(fit, rules, estimates, chosen, scores)
    elif not fit.propensity.deterministic and not uses:  # a log that varies is too short to judge, and is followed
        chosen = rules.means(rows.propensity)

    # 3. What each rule says of itself.
    values, thompson = rules.means(estimates.value) * fit.scale, rules.means(estimates.thompson)
    if rules.kept:  # a served rule that no row falls under any more goes on as it was
        for place in np.flatnonzero(rules.totals() == 0).tolist():
            before = by_action([rules.kept[place]], fit.actions).argmax()
            chosen[place] = thompson[place] = np.arange(len(fit.actions)) == before
            values[place] = rules.kept[place].value
    entries = _entries(rules, menu, chosen, values)
    if fit.model:
        gains = (rules.means(estimates.advantage) * chosen).sum(axis=1) * fit.scale
        gains[doubtful | ~rules.logged.any(axis=1)] = np.nan
        evidence = (scores - charge) * fit.scale, rules.open_to, thompson, gains
        entries = [_with_evidence(entry, menu, *own) for entry, *own in zip(entries, *evidence, strict=True)]
    shares = rules.logged.sum(axis=0, keepdims=True) / rules.logged.sum()
    overall = menu.served(shares, np.ones(shares.shape, bool))[0]
    return {
        "states": tuple(entries),
        "splits": splits,
        "fallback": Choice(menu.actions, tuple(overall.round(12).tolist())),
        "budgets": uses,
        "importance": _as_shares(structure.lost_without(splits, chosen)),
    }


def _scored_rows(
    fit: FittedModel, log: Dataset, max_rules: int, tick: Callable[[], None]
) -> tuple[Dataset, Design, Estimates]:
    """The rows that the tree is taught on: some of the log's, and then those that it would lead to."""
    log = fit.thinned(log)[: fit.config.tree_rows]
    real = len(log)
    log = join_datasets([log, *imagined_rows(fit, log, max_rules, tick)])
    rows = fit.rows(log)
    estimates = Estimates.of(fit, log.state, rows, tick)
    check_box(estimates.value[:real], rows[:real], fit.objective)
    estimates.visits[real:] = _IMAGINED_VISITS * rows.weight[real:]
    return log, rows, estimates


def _wastes_a_budget(uses: tuple[BudgetUse, ...], prices: np.ndarray) -> bool:
    """Whether a budget is worth far less to the rules than to the rows, at their `prices`.

    If more rows want an action than a budget can pay for, and all about as much, its price takes their whole gain. Then
    no split sets them apart, and the budget goes unspent or to everybody. At a lower price they stand out.
    """
    return any(use.price is not None and use.price < price / 2 for use, price in zip(uses, prices, strict=True))


def _on_the_evidence(
    fit: FittedModel, rules: _Leaves, estimates: Estimates, chosen: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `chosen` actions where they are better beyond noise, and which rules claim no gain."""
    config = fit.config
    advantage, errors = rules.means(estimates.advantage), rules.means(estimates.posterior_errors)
    proven = np.zeros(rules.size, bool)
    if rules.kept:
        proven = np.array([entry.gain is not None for entry in rules.kept])
        before = by_action(rules.kept, fit.actions).argmax(axis=1)
        stays = proven & rules.open_to[np.arange(rules.size), before]
        chosen = unless_within_noise(chosen, np.eye(len(fit.actions))[before], stays, scores, errors)
    usual, caution = rules.usual(), fit.objective.caution * (1 - proven / 2)
    in_doubt = partial(_in_doubt, chosen - usual, advantage, errors, rules.logged.sum(axis=1), config)
    # Keeping the log's mix has a cost too, so acting takes less than a claim. A lone rule was not picked from many.
    as_logged = in_doubt(caution * (config.evidence_to_act if rules.size > 1 else config.evidence_to_act_alone))
    return np.where(as_logged[:, None] & config.evidence_gate, usual, chosen), in_doubt(caution)


def _entries(rules: _Leaves, menu: Menu, chosen: np.ndarray, values: np.ndarray) -> list[Entry]:
    served = menu.served(chosen, rules.open_to).round(12).tolist()
    logged = menu.widened(rules.logged).round().astype(np.int64).tolist()
    return [
        Entry(number, menu.actions, tuple(shares), _short(value), sum(counts), tuple(counts))
        for number, (shares, value, counts) in enumerate(zip(served, values, logged, strict=True), 1)
    ]


def _with_evidence(
    entry: Entry, menu: Menu, scores: np.ndarray, open_to: np.ndarray, thompson: np.ndarray, gain: float
) -> Entry:
    """`gain` is NaN where the rule claims none."""
    ranks = zip(menu.widened(scores), menu.widened(open_to), strict=True)
    ranking = tuple(_short(score) if tried else None for score, tried in ranks)
    optimistic = tuple(menu.widened(thompson).round(4).tolist())
    return replace(entry, scores=ranking, gain=None if np.isnan(gain) else _short(gain), optimistic=optimistic)


def _open_to(supported: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """The actions that each rule may take, (rules, actions). One with no logged row may have support for none."""
    both = supported & tried
    return np.where(both.any(axis=1, keepdims=True), both, tried)


def _in_doubt(
    change: np.ndarray,
    advantage: np.ndarray,
    posterior_errors: np.ndarray,
    traffic: np.ndarray,
    config: FitConfig,
    caution: np.ndarray,
) -> np.ndarray:
    """The rules that should keep the log's own mix of actions. `change` is their choice less that mix.

    If the policy as a whole is not clearly better than the log, most of its rules' gains are the winner's curse, and
    each must stand on its own evidence. `caution` is by rule, so that one that has passed need not pass again in full.
    """
    gain, errors = (change * advantage).sum(axis=1), np.einsum("ra,rad->rd", change, posterior_errors)
    whole_error = np.sqrt(((traffic @ errors) ** 2).mean())
    if traffic @ gain >= config.tree_evidence * np.average(caution, weights=traffic) * whole_error:
        return np.zeros(len(gain), bool)
    return gain < config.rule_evidence * caution * np.sqrt((errors**2).mean(axis=1))


def _as_shares(lost: dict[str, float]) -> dict[str, float]:
    total = sum(lost.values()) or 1.0
    return {field: round(lost[field] / total, 4) for field in sorted(lost, key=lambda field: -lost[field])}


def _short(number: float) -> float:
    return float(f"{number:.5g}")
