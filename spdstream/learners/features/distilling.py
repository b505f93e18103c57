"""Turns a fit into the parts of a snapshot: one tree of rules, each with its evidence."""

from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array

from spdstream.learners.budgets import excess_costs
from spdstream.learners.features.allocation import Menu, TreeSettings, row_prices, within_budgets
from spdstream.learners.features.cuts import by_action, rule_places
from spdstream.learners.features.estimates import Estimates
from spdstream.learners.features.fence import tried_nearby
from spdstream.learners.features.fitting import FittedModel, Progress, check_box
from spdstream.learners.features.log import Log, join_logs
from spdstream.learners.features.rollouts import imagined_rows
from spdstream.learners.features.rows import chunks
from spdstream.learners.features.steadiness import head_start, unless_within_noise
from spdstream.learners.features.structure import Structure
from spdstream.policy import Policy
from spdstream.policy.snapshot import Choice, Entry

_MOST_ROWS = 60_000
_IMAGINED_VISITS = 0.02  # budgets go by the logged rows, but every rule must count for something


def distil(
    fit: FittedModel, log: Log, settings: TreeSettings, progress: Progress, served: Policy | None = None
) -> dict[str, Any]:
    """The log's rows must be in random order. What is `served` changes only for a gain beyond noise."""
    log = log.under(fit.actions)
    whole, log = log, fit.thinned(log)[:_MOST_ROWS]
    real = len(log)
    log = join_logs([log, *imagined_rows(fit, log, settings.max_rules, lambda: progress(0.95))])
    rows = fit.rows(log)
    estimates = Estimates.of(fit, log.state, rows, lambda: progress(0.95))
    check_box(estimates.value[:real], rows[:real], fit.objective)
    estimates.visits[real:] = _IMAGINED_VISITS * rows.weight[real:]
    menu = Menu(fit.actions, settings)
    prices = row_prices(estimates, rows, menu, settings) if fit.model else np.zeros(len(settings.budgets))
    charge = prices @ excess_costs(settings.budgets, list(fit.actions))
    priced, earlier = estimates.scores - charge, served.snapshot if served and served.snapshot.states else None
    lead = head_start(earlier, log, rows, priced, estimates.posterior_errors)
    structure = Structure(log.state, rows, priced + lead, estimates.posterior_errors, lambda: progress(0.95))
    splits = structure.splits(estimates.fields, settings.max_rules, earlier.splits if earlier else None)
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
    scores, open_to = means(estimates.scores), _open_to(means(rows.supported) > 0, tried_nearby(splits, logged))
    chosen, uses = within_budgets(
        scores if settings.budgets else scores + means(lead),
        np.bincount(places, estimates.visits, size),
        open_to,
        menu,
        settings,
        fit.scale,
    )
    if fit.model:  # a rule's mean score says little about its marginal row
        priced_uses = zip(uses, (prices * fit.scale).tolist(), strict=True)
        uses = tuple(replace(use, price=price or use.price) if use.price else use for use, price in priced_uses)
    # With no model, a log that varies is too short to judge, and is followed as it is.
    if fit.model is None and not fit.behaviour.deterministic and not uses:
        chosen = means(rows.propensity)
    doubtful = np.zeros(size, bool)
    advantage = means(estimates.advantage)
    if fit.model and not uses:
        errors, traffic = means(estimates.posterior_errors), logged.sum(axis=1)
        proven = np.zeros(size, bool)
        if earlier and splits is earlier.splits:
            proven = np.array([entry.gain is not None for entry in earlier.states])
            before = by_action(earlier.states, fit.actions).argmax(axis=1)
            stays = proven & open_to[np.arange(size), before]
            chosen = unless_within_noise(chosen, np.eye(len(fit.actions))[before], stays, scores, errors)
        usual = np.where(traffic[:, None] > 0, logged / traffic[:, None].clip(1e-300), means(rows.propensity))
        caution = fit.objective.caution * (1 - proven / 2)
        doubtful = _in_doubt(chosen - usual, advantage, errors, traffic, caution)
        # A lone rule was not picked from many, so it may act on less, although it claims no gain.
        as_logged = doubtful if size > 1 else _in_doubt(chosen - usual, advantage, errors, traffic, caution / 2)
        chosen[as_logged] = usual[as_logged]
    values, thompson = means(estimates.value) * fit.scale, means(estimates.thompson)
    if earlier and splits is earlier.splits:  # a served rule that no row falls under any more goes on as it was
        for place in np.flatnonzero(np.bincount(places, minlength=size) == 0).tolist():
            before = by_action([earlier.states[place]], fit.actions).argmax()
            chosen[place] = thompson[place] = np.arange(len(fit.actions)) == before
            values[place] = earlier.states[place].value
    mixed, gains = menu.served(chosen, open_to), (advantage * chosen).sum(axis=1) * fit.scale
    entries = []
    for place, counts in enumerate(menu.widened(logged).round().astype(np.int64).tolist()):
        shares = tuple(mixed[place].round(12).tolist())
        entry = Entry(place + 1, menu.actions, shares, _short(values[place]), sum(counts), tuple(counts))
        if fit.model:
            ranks = zip(menu.widened((scores[place] - charge) * fit.scale), menu.widened(open_to[place]), strict=True)
            ranking = tuple(_short(score) if tried else None for score, tried in ranks)
            optimistic = tuple(menu.widened(thompson[place]).round(4).tolist())
            gain = None if doubtful[place] or not logged[place].any() else _short(gains[place])
            entry = replace(entry, scores=ranking, gain=gain, optimistic=optimistic)
        entries.append(entry)
    overall = menu.served(logged.sum(axis=0, keepdims=True) / logged.sum(), np.ones((1, len(fit.actions)), bool))[0]
    return {
        "states": tuple(entries),
        "splits": splits,
        "fallback": Choice(menu.actions, tuple(overall.round(12).tolist())),
        "budgets": uses,
        "importance": _as_shares(structure.lost_without(splits, chosen)),
    }


def _open_to(supported: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """The actions that each rule may take, (rules, actions). One with no logged row may have support for none."""
    both = supported & tried
    return np.where(both.any(axis=1, keepdims=True), both, tried)


def _in_doubt(
    change: np.ndarray, advantage: np.ndarray, posterior_errors: np.ndarray, traffic: np.ndarray, caution: np.ndarray
) -> np.ndarray:
    """The rules that should keep the log's own mix of actions. `change` is their choice less that mix.

    If the policy as a whole is not clearly better than the log, most of its rules' gains are the winner's curse, and
    each must stand on its own evidence. `caution` is by rule, so that one that has passed need not pass again in full.
    """
    gain, errors = (change * advantage).sum(axis=1), np.einsum("ra,rad->rd", change, posterior_errors)
    if traffic @ gain >= 3 * np.average(caution, weights=traffic) * np.sqrt(((traffic @ errors) ** 2).mean()):
        return np.zeros(len(gain), bool)
    return gain < 2 * caution * np.sqrt((errors**2).mean(axis=1))


def _as_shares(lost: dict[str, float]) -> dict[str, float]:
    total = sum(lost.values()) or 1.0
    return {field: round(lost[field] / total, 4) for field in sorted(lost, key=lambda field: -lost[field])}


def _short(number: float) -> float:
    return float(f"{number:.5g}")
