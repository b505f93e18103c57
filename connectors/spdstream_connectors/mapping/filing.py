"""Lays checked decisions and outcomes out in the ledger's columns."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from spdstream.data.columns import Coded, Column, Problems, coded, converted, is_missing, unlabelled, zipped
from spdstream.data.frame import Frame
from spdstream.data.labels import Label, label_key, label_text
from spdstream.data.limits import Limits
from spdstream.data.transition import Offer, partial_offer
from spdstream.service.protocols import Events
from spdstream_connectors.episodes.events import DECISION, OUTCOME, TimedRows, without_chances
from spdstream_connectors.mapping.arrow import coded_texts, id_texts, numbers, same_text, timestamps
from spdstream_connectors.mapping.own_records import OwnTable, as_floats
from spdstream_connectors.mapping.roles import RoleReader, Table
from spdstream_connectors.mapping.rows import RowReader

_DRAWN = ("default", "allowed", "actions", "probabilities", "past", "probability")


def own_facts(table: OwnTable, events: TimedRows) -> Events:
    """Of the records that `decide` and `outcome` wrote."""
    given, rows = table.columns, events.rows
    columns = _shared(events, table.decides) | {name: id_texts(given[name]) for name in ("unit", "decision_id")}
    if not table.decides:
        metrics = converted(given["metrics"], lambda found: _json(found) if found else None, Problems())
        own = {"outcome_id": id_texts(given["id"]), "metrics": coded_texts(metrics)}
        return Events(columns | own | _paid(rows["reward"], rows), events.order)

    _, action, offer = events.labels
    draws = zipped([action, offer, *(coded(given[name]) for name in _DRAWN)])
    arm, shares = coded(given["arm"]), coded(given["shares"])
    pairs = np.array([pair or (np.nan, np.nan) for pair in shares.values])[shares.codes]
    assert table.states is not None
    columns |= _decided(table.states(), draws, -rows["reward"]) | {
        "arm": coded_texts(arm),
        "learned_share": numbers(pairs[:, 0].copy()),
        "explorer_share": numbers(pairs[:, 1].copy()),
        "value": numbers(as_floats(given["value"])),
        **{name: numbers(as_floats(given[name]), np.int64) for name in ("period", "phase", "policy_version")},
    }
    return Events(columns, events.order, action, np.array([name == "learned" for name in arm.values])[arm.codes])


def as_refused(decisions: Events, records: list[int], limits: Limits) -> Events:
    """These records' decisions were served all the same, so what their units paid next is no earlier decision's."""
    unit, time = (decisions.columns[name] for name in ("unit", "time"))
    is_placed = compute.and_(unit.is_valid(), time.is_valid()).to_numpy(zero_copy_only=False)
    refused = decisions.only(np.isin(decisions.origin, records) & is_placed)
    action = refused.columns["action"].cast(pa.string()).fill_null("")
    state = refused.columns["state"]
    state = compute.if_else(compute.greater(compute.binary_length(state), limits.max_record_bytes), "null", state)
    marked = {"kind": same_text("refused", len(action)), "action": action, "state": state}
    return Events(refused.columns | marked, refused.order)


def log_facts(table: Table, events: TimedRows, reader: RowReader, limits: Limits) -> Iterator[Events]:
    """Of a log's own rows, as `reader` read them. A decision's row may hold an outcome too."""
    reading = RoleReader(table, reader.fields, limits)
    unit, name = (id_texts(reading.labels(role)) for role in ("episode", "id"))
    if reader.fields.rows_are == "outcomes":
        columns = {"unit": unit, "outcome_id": name, "decision_id": id_texts(reading.labels("decision"))}
        yield Events(_shared(events, False) | columns | _paid(events.rows["reward"], events.rows), events.order)
    else:
        yield from event_facts(events, reader, {"unit": unit, "decision_id": name})


def event_facts(events: TimedRows, reader: RowReader, ids: dict[str, pa.Array]) -> Iterator[Events]:
    """Of events whose rewards have had the actions' costs taken off.

    A decision after which the episode was cut off is only a sighting. A sighting that ends an episode is only an
    outcome, which ends the decision before it.
    """
    rows, (state, action, offer) = events.rows, events.labels
    decides = (rows["kind"] == DECISION) & (rows["done"] | ~rows["cut"])
    sights = (rows["kind"] != OUTCOME) & ~decides & ~rows["done"]
    costs = reader.costs_of(action)
    fields, chances = without_chances(events.fields)
    draws = zipped([action, offer, unlabelled(len(rows)) if chances is None else coded(chances)])
    draws = Coded([_drawn(*draw) for draw in draws.values], draws.codes)
    states = _states_of(state, fields, rows["raw"])
    yield Events(_shared(events, True) | ids | _decided(states, draws, costs), events.order).only(decides)

    texts = {"kind": "sighting", "action": "", "draw": "{}"}
    sighted = {name: same_text(text, len(events)) for name, text in texts.items()}
    sighted |= {"state": states, "cost": pa.array(np.zeros(len(events)))}
    yield Events(_shared(events, True) | ids | sighted, events.order).only(sights)

    rewards = np.where(decides, rows["reward"] + costs, rows["reward"] * (rows["kind"] == OUTCOME))
    names = {"unit": ids["unit"], "outcome_id": ids["decision_id"]} if ids else {}
    paid = Events(_shared(events, False) | ids | names | _paid(rewards, rows), events.order)
    # A row that only saw its unit is no decision, so it names none.
    for chosen, unnamed in ((decides, False), (~decides, True)):
        kept = {name: column for name, column in paid.columns.items() if not (unnamed and name == "decision_id")}
        yield paid._replace(columns=kept).only(chosen & ((rewards != 0) | rows["done"]))


def _shared(events: TimedRows, decides: bool) -> dict[str, pa.Array]:
    return {
        "kind": same_text("decision" if decides else "outcome", len(events)),
        "unit_key": pa.array(events.rows["unit"].copy()),
        "time": timestamps(events.rows["time"]),
    }


def _paid(reward: np.ndarray, rows: np.ndarray) -> dict[str, pa.Array]:
    return {"reward": pa.array(reward.copy())} | {name: pa.array(rows[name].copy()) for name in ("done", "dated")}


def _decided(states: pa.Array, draws: Coded, costs: np.ndarray) -> dict[str, pa.Array]:
    """Each of `draws` is an action, its offer, and the fields of _DRAWN."""
    actions, texts, chances = [], [], []
    for action, offer, *terms in draws.values:
        given = {name: term for name, term in zip(_DRAWN, terms, strict=True) if not is_missing(term) and term != ()}
        actions.append(None if action is None else label_text(label_key(action)))
        texts.append(_json({"action": action} | given))
        chances.append(_probability(action, offer))
    return {
        "state": states,
        "action": coded_texts(Coded(actions, draws.codes)),
        "draw": coded_texts(Coded(texts, draws.codes)),
        "probability": numbers(np.array(chances)[draws.codes]),
        "cost": pa.array(costs + 0.0),
    }


def _probability(action: Label | None, offer: Offer | None) -> float:
    if action is None or offer is None:
        return np.nan
    return offer.probabilities[list(map(label_key, offer.actions)).index(label_key(action))] or np.nan


def _drawn(action: Label | None, offer: Offer | None, probability: float | None) -> tuple[Any, ...]:
    if action is None or is_missing(probability):
        return action, offer, *_terms(offer)
    return action, partial_offer(action, None, probability), *_terms(None)[:-1], probability


def _terms(offer: Offer | None) -> tuple[Any, ...]:
    """The fields of _DRAWN. In an offer that is known only in part, the action that was taken comes first."""
    if offer is None:
        return (None,) * len(_DRAWN)
    allowed = offer.actions if offer.complete else None
    return (
        (None, allowed, *offer[:2], None, None)
        if offer.is_whole
        else (None, allowed, (), (), None, offer.probabilities[0])
    )


def _states_of(labels: Column, fields: Frame, raw: np.ndarray) -> pa.Array:
    states = zip(coded(labels).tolist(), fields.records(), raw.tolist(), strict=True)
    return pa.array([_json(cells if is_raw else label) for label, cells, is_raw in states], pa.string())


def _json(value: Any) -> str:
    return msgspec.json.encode(value).decode()
