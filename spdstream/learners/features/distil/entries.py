"""What the rows under each rule of a tree say, and the snapshot's entries that are made from that."""

from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array

from spdstream.data.frame import Frame
from spdstream.learners.features.distil.allocation import Menu
from spdstream.learners.features.distil.estimates import Estimates
from spdstream.learners.features.distil.fence import tried_nearby
from spdstream.learners.features.distil.structure import Splits
from spdstream.learners.features.encode.chunks import chunks
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.learners.features.encode.parts import by_rarest_part
from spdstream.learners.features.encode.retiring import is_pooled, off_offer, passing_places
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Tree


class Leaves:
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
        self.splits, self.size, self._rows = splits, len(splits) + 1, rows
        self.kept = earlier.states if earlier and splits is earlier.splits else None
        self._places = places = rule_places(splits, states)
        shares = rows.weight / np.maximum(self.totals(rows.weight), 1e-300)[places]
        self._members = coo_array((shares, (places, np.arange(len(places)))), (self.size, len(places))).tocsc()
        self.logged = np.zeros((self.size, len(whole.actions)))
        weight = whole.weight * traffic / whole.weight.sum()
        np.add.at(self.logged, (rule_places(splits, whole.state), whole.action), weight)
        tried = by_rarest_part(tried_nearby(splits, self.logged, near_rows), whole.actions, passing_places(whole)) > 0
        self._on_offer = ~off_offer(whole)
        self.open_to = _narrowed(_narrowed(tried, self._on_offer), self.means(rows.supported) > 0)

    def totals(self, column: np.ndarray | None = None) -> np.ndarray:
        """The sum of a number of each row, or the number of rows."""
        return np.bincount(self._places, column, self.size)

    def means(self, column: np.ndarray) -> np.ndarray:
        """The first axis of `column` is the rows'."""
        flat = column.reshape(len(column), -1)
        pieces = (self._members[:, part] @ flat[part].astype(float) for part in chunks(len(column)))
        return sum(pieces, np.zeros(1)).reshape(self.size, *column.shape[1:])

    def usual(self) -> np.ndarray:
        """The log's own mix of the actions that are still on offer."""
        traffic = self.logged.sum(axis=1, keepdims=True)
        mix = np.where(traffic > 0, self.logged / traffic.clip(1e-300), self.means(self._rows.propensity))
        if self._on_offer.all():
            return mix
        mix = (mix + 1e-12) * self._on_offer
        return mix / mix.sum(axis=1, keepdims=True)


def snapshot_parts(
    fit: FittedModel,
    rules: Leaves,
    estimates: Estimates,
    menu: Menu,
    chosen: np.ndarray,
    gains: np.ndarray,
    charge: np.ndarray,
) -> dict[str, Any]:
    """`chosen` is (rules, actions). `gains` is in the model's units, and NaN where a rule claims none."""
    values, thompson = rules.means(estimates.value) * fit.scale, rules.means(estimates.thompson)
    if rules.kept:  # a served rule that no row falls under any more goes on as it was
        for place in np.flatnonzero(rules.totals() == 0).tolist():
            before = by_action([rules.kept[place]], fit.actions).argmax()
            chosen[place] = thompson[place] = np.arange(len(fit.actions)) == before
            values[place] = rules.kept[place].value
    entries = _entries(rules, menu, chosen, values)
    if fit.model:
        gains = np.where(rules.logged.any(axis=1), gains * fit.scale, np.nan)
        evidence = (rules.means(estimates.scores) - charge) * fit.scale, rules.open_to, thompson, gains
        entries = [_with_evidence(entry, menu, *own) for entry, *own in zip(entries, *evidence, strict=True)]
    shares = rules.logged.sum(axis=0, keepdims=True) / rules.logged.sum()
    overall = menu.served(shares, np.ones(shares.shape, bool))[0]
    fallback = Choice(menu.actions, tuple(overall.round(12).tolist()))
    return {"states": tuple(entries), "splits": rules.splits, "fallback": fallback}


def _entries(rules: Leaves, menu: Menu, chosen: np.ndarray, values: np.ndarray) -> list[Entry]:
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


def _narrowed(open_to: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The actions that each rule may take, (rules, actions). A rule that would be left with none keeps what it had."""
    both = open_to & wanted
    return np.where(both.any(axis=1, keepdims=True), both, open_to)


def valued_as(entries: tuple[Entry, ...], places: np.ndarray, tree: Tree, log: Dataset) -> tuple[Entry, ...]:
    """With the values that another `tree` gives to their rows, which fall under them at `places`."""
    values = np.array([entry.value for entry in tree.states])[rule_places(tree.splits, log.state)]
    sums, sizes = (np.bincount(places, log.weight * column, len(entries)) for column in (values, 1))
    means = np.where(sizes > 0, sums / sizes.clip(1e-300), sums.sum() / sizes.sum())
    return tuple(replace(entry, value=_short(mean)) for entry, mean in zip(entries, means.tolist(), strict=True))


def as_shares(lost: dict[str, float]) -> dict[str, float]:
    total = sum(lost.values()) or 1.0
    return {field: round(lost[field] / total, 4) for field in sorted(lost, key=lambda field: -lost[field])}


def _short(number: float) -> float:
    return float(f"{number:.5g}")


def without_pooled(parts: dict[str, Any]) -> dict[str, Any]:
    """A snapshot's parts with only real actions. What a rule gave to the pooled ones goes to the others alike."""
    kept = [place for place, action in enumerate(parts["fallback"].actions) if not is_pooled(action)]
    if len(kept) in (0, len(parts["fallback"].actions)):
        return parts

    def narrowed(choice: Any) -> Any:
        names = (
            name for name in ("actions", "probabilities", "logged", "scores", "optimistic") if getattr(choice, name, ())
        )
        own = {name: tuple(getattr(choice, name)[place] for place in kept) for name in names}
        shares = np.array(own["probabilities"]) + 1e-12 * (not any(own["probabilities"]))
        return replace(choice, **own | {"probabilities": tuple((shares / shares.sum()).round(12).tolist())})

    return parts | {"states": tuple(map(narrowed, parts["states"])), "fallback": narrowed(parts["fallback"])}
