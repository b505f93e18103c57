"""Turns a fit into the parts of a snapshot: one tree of rules, each with its evidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.optimize import linprog
from scipy.sparse import coo_array

from spdstream.data.frame import Frame
from spdstream.data.labels import Label, Labels, label_order
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.features.cuts import Cut, cuts_of, rule_places
from spdstream.learners.features.fitting import FittedModel, Progress, check_box
from spdstream.learners.features.log import Log
from spdstream.learners.features.relevance import effect_gradients
from spdstream.learners.features.rows import Design, chunks
from spdstream.learners.features.tree import Node, TreeSearch
from spdstream.policy.snapshot import BudgetUse, Choice, Entry, Split

_MOST_ROWS = 60_000
_MOST_FIELDS = 30
_OPTIMISM = 2.0  # standard errors


@dataclass(frozen=True)
class TreeSettings:
    """The learner's settings that shape the rules. `traffic` is the number of rows that the sample stands for."""

    max_rules: int
    explore: float
    actions: list[Label] | None
    budgets: list[Budget]
    traffic: float


@dataclass(frozen=True)
class _Opinion:
    """By row, in the model's units. `visits` is how often the policy is there."""

    scores: np.ndarray
    advantage: np.ndarray
    value: np.ndarray
    visits: np.ndarray
    thompson: np.ndarray
    posterior_errors: np.ndarray


def distil(fit: FittedModel, log: Log, settings: TreeSettings, progress: Progress) -> dict[str, Any]:
    """The log's rows must be in random order."""
    log = log.under(fit.actions)
    whole, log = log, fit.thinned(log)[:_MOST_ROWS]
    rows = fit.rows(log)
    opinion = _opinion(fit, rows)
    cuts = [cut for field in _relevant(fit, rows) for cut in cuts_of(log.state, field)]
    priced = opinion.scores - (fit.objective.charge if fit.model else 0)
    splits: tuple[Split, ...] = ()
    if cuts:
        bins = np.column_stack([cut.bins(log.state) for cut in cuts]).astype(np.uint8)
        search = TreeSearch(bins, np.array([cut.edges is not None for cut in cuts]), priced, rows.weight.astype(float))
        splits = _splits(search.best(settings.max_rules, lambda: progress(0.95)), cuts)
    places, size = rule_places(splits, log.state), len(splits) + 1

    def means(column: np.ndarray) -> np.ndarray:
        shares = rows.weight / np.maximum(np.bincount(places, rows.weight, size), 1e-300)[places]
        members = coo_array((shares, (places, np.arange(len(places)))), (size, len(places))).tocsc()
        flat = column.reshape(len(places), -1)
        return sum((members[:, part] @ flat[part].astype(float) for part in chunks(len(places))), np.zeros(1)).reshape(
            size, *column.shape[1:]
        )

    logged = np.zeros((size, len(fit.actions)))
    np.add.at(
        logged, (rule_places(splits, whole.state), whole.action), whole.weight * settings.traffic / whole.weight.sum()
    )
    scores, open_to = means(opinion.scores), means(rows.supported) > 0
    menu = _Menu(fit.actions, settings)
    chosen, uses = _within_budgets(
        scores, np.bincount(places, opinion.visits, size), open_to, menu, settings, fit.scale
    )
    # With no model, a log that varies is too short to judge, and is followed as it is.
    if fit.model is None and not fit.behaviour.deterministic and not uses:
        chosen = means(rows.propensity)
    doubtful = np.zeros(size, bool)
    if fit.model and not uses:
        usual = means(rows.propensity)
        doubtful = _in_doubt(
            chosen - usual,
            means(opinion.advantage),
            means(opinion.posterior_errors),
            logged.sum(axis=1),
            fit.objective.caution,
        )
        chosen[doubtful] = usual[doubtful]
    served, gains = menu.served(chosen, open_to), (means(opinion.advantage) * chosen).sum(axis=1) * fit.scale
    values, thompson = means(opinion.value) * fit.scale, means(opinion.thompson)
    entries = []
    for place, counts in enumerate(menu.widened(logged).round().astype(np.int64).tolist()):
        shares = tuple(served[place].round(12).tolist())
        entry = Entry(place + 1, menu.actions, shares, _short(values[place]), sum(counts), tuple(counts))
        if fit.model:
            ranks = zip(
                menu.widened((scores[place] - fit.objective.charge) * fit.scale),
                menu.widened(open_to[place]),
                strict=True,
            )
            ranking = tuple(_short(score) if tried else None for score, tried in ranks)
            optimistic = tuple(menu.widened(thompson[place]).round(4).tolist())
            gain = None if doubtful[place] else _short(gains[place])
            entry = replace(entry, scores=ranking, gain=gain, optimistic=optimistic)
        entries.append(entry)
    overall = menu.served(logged.sum(axis=0, keepdims=True) / logged.sum(), np.ones((1, len(fit.actions)), bool))[0]
    return {
        "states": tuple(entries),
        "splits": splits,
        "fallback": Choice(menu.actions, tuple(overall.round(12).tolist())),
        "budgets": uses,
        "importance": _importance(splits, log.state[:10_000], priced[:10_000], chosen),
    }


def _opinion(fit: FittedModel, rows: Design) -> _Opinion:
    if fit.model is None:
        blank = np.zeros(rows.propensity.shape)
        followed = np.eye(len(fit.actions))[rows.action] if fit.behaviour.deterministic else 0
        return _Opinion(rows.propensity + followed + blank, blank, np.zeros(len(rows)), rows.weight, blank, blank)
    view = fit.model.view(rows.point, rows.propensity)
    check_box(view.value, rows, fit.objective)
    scores = (view.advantage - fit.objective.caution * view.error).astype(float)
    # An action without support scores below the rest. A barred one says nothing, as the next best is taken then.
    floor = (
        np.where(rows.supported, scores, np.inf).min(axis=1, keepdims=True)
        - view.error.mean()
        - np.ptp(fit.objective.charge)
    )
    unsupported = np.where(
        rows.barred, np.minimum(scores, scores.max(axis=1, keepdims=True)), np.minimum(scores, floor)
    )
    thompson, errors = np.zeros(scores.shape), np.empty((*scores.shape, fit.model.draws.shape[2]), np.float16)
    for part in chunks(len(rows)):
        posterior_errors = fit.model.posterior_errors(rows.point[part], rows.propensity[part], view.spread[part])
        errors[part] = posterior_errors.clip(-6e4, 6e4)
        best = ((view.advantage[part] - fit.objective.charge)[:, :, None] + _OPTIMISM * posterior_errors).argmax(axis=1)
        thompson[part] = (best[:, None, :] == np.arange(scores.shape[1])[:, None]).mean(axis=2)
    visits = rows.weight * view.density_ratio.clip(1e-3)
    return _Opinion(np.where(rows.supported, scores, unsupported), view.advantage, view.value, visits, thompson, errors)


def _in_doubt(
    turn: np.ndarray, advantage: np.ndarray, posterior_errors: np.ndarray, traffic: np.ndarray, caution: float
) -> np.ndarray:
    """The rules that should keep the log's own mix of actions. `turn` is their choice less that mix.

    If the policy as a whole is not clearly better than the log, most of its rules' gains are luck, and each must stand
    on its own evidence.
    """
    gain, errors = (turn * advantage).sum(axis=1), np.einsum("ra,rad->rd", turn, posterior_errors)
    if traffic @ gain >= 3 * caution * np.sqrt(((traffic @ errors) ** 2).mean()):
        return np.zeros(len(gain), bool)
    return gain < 2 * caution * np.sqrt((errors**2).mean(axis=1))


def _relevant(fit: FittedModel, rows: Design) -> list[str]:
    """Scores depend on a field only through the advantages or the logged behaviour."""
    shares = dict(fit.behaviour.reliance)
    if fit.model is not None:
        slopes = effect_gradients(fit.model, rows.point).diagonal() * rows.point.var(axis=0)
        for field, slope in zip(fit.embedding.owners, (slopes / (slopes.sum() or 1)).tolist(), strict=False):
            shares[field] = shares.get(field, 0) + slope
    ranked = sorted(shares, key=lambda field: -shares[field])[:_MOST_FIELDS]
    return sorted(field for field in ranked if shares[field] > 0.003)


def _splits(root: Node, cuts: list[Cut]) -> tuple[Split, ...]:
    """In depth-first order, so that neighbouring rules read alike."""
    found: list[dict[str, Any]] = []
    waiting: list[tuple[Node, dict[str, Any], str]] = [(root, {}, "")]
    rules = 0
    while waiting:
        node, parent, side = waiting.pop()
        if node.yes is None or node.no is None or node.passes is None:
            parent[side] = rules = rules - 1
            continue
        test, turned = cuts[node.field].test(node.passes)
        parent[side] = len(found)
        found.append(test)
        yes, no = (node.no, node.yes) if turned else (node.yes, node.no)
        waiting += [(no, test, "no"), (yes, test, "yes")]
    return tuple(Split(**test) for test in found)


class _Menu:
    """The logged actions and the declared ones, and the uniform choice that is mixed in."""

    def __init__(self, logged: tuple[Label, ...], settings: TreeSettings) -> None:
        self._rate, declared = settings.explore, settings.actions if settings.explore else None
        labels = Labels(sorted(Labels([*logged, *(declared or ())]).shown, key=label_order))
        self.actions, self._places = tuple(labels.shown), list(map(labels.find, logged))
        self._declared = declared and np.isin(np.arange(len(labels)), list(map(labels.find, declared)))

    def widened(self, by_action: np.ndarray) -> np.ndarray:
        wide = np.zeros((*by_action.shape[:-1], len(self.actions)))
        wide[..., self._places] = by_action
        return wide

    def served(self, chosen: np.ndarray, open_to: np.ndarray) -> np.ndarray:
        explored = self.widened(open_to) if self._declared is None else np.asarray(self._declared)
        return (1 - self._rate) * self.widened(chosen) + self._rate * explored / explored.sum(axis=-1, keepdims=True)


def _within_budgets(
    scores: np.ndarray, visits: np.ndarray, open_to: np.ndarray, menu: _Menu, settings: TreeSettings, scale: float
) -> tuple[np.ndarray, tuple[BudgetUse, ...]]:
    """Each rule's best action, or under budgets the best mixture, by a linear program."""
    if not settings.budgets:
        return np.eye(scores.shape[1])[np.where(open_to, scores, -np.inf).argmax(axis=1)], ()
    visits, excess = visits / visits.sum(), excess_costs(settings.budgets, list(menu.actions))
    explored = visits @ menu.served(0 * scores, open_to) @ excess.T
    per_action = (1 - settings.explore) * excess @ menu.widened(np.eye(scores.shape[1])).T
    rule, action = np.nonzero(open_to)
    # A slack at a high price stands for a budget that cannot be met.
    fine = 1e4 * (np.ptp(scores) + 1e-9) / np.maximum(np.ptp(excess, axis=1), 1e-12)
    solved = linprog(
        np.append(-visits[rule] * scores[rule, action] * (1 - settings.explore), fine),
        np.hstack([visits[rule] * per_action[:, action], -np.eye(len(excess))]),
        -explored,
        coo_array((np.ones(len(rule)), (rule, np.arange(len(rule)))), (len(scores), len(rule) + len(excess))),
        np.ones(len(scores)),
    )
    if not solved.success:
        raise ArithmeticError(f"the budgets could not be solved: {solved.message}")
    chosen = np.zeros(scores.shape)
    chosen[rule, action] = solved.x[: len(rule)].clip(0)
    chosen /= chosen.sum(axis=1, keepdims=True)
    overs, prices = visits @ menu.served(chosen, open_to) @ excess.T, np.abs(solved.ineqlin.marginals) * scale
    met = overs <= 1e-6 * np.abs(excess).max(axis=1)
    uses = zip(settings.budgets, overs.tolist(), prices.tolist(), met.tolist(), strict=True)
    return chosen, tuple(
        BudgetUse(b.name, b.limit, b.limit + over, price if ok else None, ok) for b, over, price, ok in uses
    )


def _importance(splits: tuple[Split, ...], states: Frame, scores: np.ndarray, chosen: np.ndarray) -> dict[str, float]:
    """Each field's share of the score that is lost when its values are dealt to other rows."""

    def kept(frame: Frame) -> float:
        return float((chosen[rule_places(splits, frame)] * scores).sum())

    states = states.under(tuple(dict.fromkeys(split.field for split in splits)))
    whole, lost = kept(states), {}
    for place, field in enumerate(states.names):
        cells = states.cells.copy()
        cells[:, place] = np.roll(cells[:, place], 1)
        lost[field] = max(whole - kept(Frame(states.names, cells, states.texts)), 0)
    total = sum(lost.values()) or 1.0
    return {field: round(lost[field] / total, 4) for field in sorted(lost, key=lambda field: -lost[field])}


def _short(number: float) -> float:
    return float(f"{number:.5g}")
