"""Reads the ledger's joined rows as transitions, under today's settings for fields and costs."""

from functools import partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch
from spdstream.data.columns import Coded, Problems, column_of_values, converted, unlabelled
from spdstream.data.frame import Frame, frame_of, frame_of_records
from spdstream.data.keys import keys_within
from spdstream.data.labels import Label, logged_label
from spdstream.data.limits import Limits
from spdstream.data.transition import Offer
from spdstream_connectors.mapping.own_records import read_offer, read_state
from spdstream_connectors.mapping.rows import RowReader

_SCALARS = {int, float, bool, str}


def recalled(rows: pa.RecordBatch, reader: RowReader, limits: Limits) -> Batch:
    """Rows whose state is terminal are left out, and so are those that a table can no longer read."""
    size, column = len(rows), partial(_array, rows)
    both = _parsed(pa.concat_arrays([rows["state"], rows["next_state"].fill_null("null")]))
    labels, fields, unread = _states(both, reader, limits)
    terminal = reader.are_terminal(labels)
    done = column("done") | terminal[size:] | reader.fields.one_step

    draws = converted(_parsed(rows["draw"]), partial(_draw, limits=limits), Problems())
    action, offer = (Coded([draw[place] if draw else None for draw in draws.values], draws.codes) for place in range(2))
    time, unit = column("time").copy(), column("unit_key").copy()
    batch = Batch(
        state=labels[:size],
        action=action,
        next_state=Coded(labels.values, np.where(done, labels.codes[:size], labels.codes[size:])),
        reward=column("discounted") - reader.costs_of(action),
        done=done,
        fields=fields and fields[:size],
        next_fields=fields and fields[size:],
        offer=offer,
        serial=keys_within(time.view(np.int64), unit).view(np.uint64) >> np.uint64(11),
        time=time,
        unit=unit,
        elapsed=np.where(done, np.nan, column("gap")),
    )
    known = np.array([draw is not None for draw in draws.values])[draws.codes]
    kept = known & ~(terminal[:size] | unread[:size] | (unread[size:] & ~done))
    return batch if kept.all() else batch[kept]


def _array(rows: pa.RecordBatch, name: str) -> np.ndarray:
    return rows[name].to_numpy(zero_copy_only=False)


def _parsed(texts: pa.Array) -> Coded:
    distinct = texts.dictionary_encode()
    values = msgspec.json.decode(f"[{','.join(distinct.dictionary.to_pylist())}]")
    return Coded(values, distinct.indices.to_numpy().astype(np.int64))


def _draw(draw: dict[str, Any], limits: Limits) -> tuple[Label, Offer | None]:
    action = logged_label(draw["action"], "action", limits)
    return action, read_offer(
        draw.get("actions", ()), draw.get("probabilities", ()), draw.get("allowed"), action, limits
    )


def _states(states: Coded, reader: RowReader, limits: Limits) -> tuple[Coded, Frame | None, np.ndarray]:
    """Their labels, their raw fields, and which cannot be read. With raw fields, what a state lacks is missing."""
    features, read = reader.fields.features, partial(read_state, rows=reader, limits=limits)
    if features and (frame := _plain_frame(states.values, features, limits)):
        return unlabelled(len(states)), frame[states.codes], np.zeros(len(states), bool)
    found = [pair or (None, None) for pair in converted(states, read, Problems()).values]
    labels = Coded([label for label, _ in found], states.codes)
    unread = np.array([label is None and not features for label in labels.values])
    has_fields = features or all(cells is not None or label is None for label, cells in found)
    frame = (
        frame_of_records([cells or {} for _, cells in found])
        if has_fields and (features or reader.fields.bins)
        else None
    )
    return labels, frame and frame[states.codes], unread[states.codes]


def _plain_frame(states: Any, features: tuple[str, ...], limits: Limits) -> Frame | None:
    """By column, if every state holds each feature as a single value under its own name."""
    blank = dict.fromkeys(features)
    try:
        columns = {name: [(state or blank)[name] for state in states] for name in features}
    except (KeyError, TypeError):
        return None
    if any(not set(map(type, column)) <= {*_SCALARS, type(None)} for column in columns.values()):
        return None
    return frame_of(
        {name: column_of_values(column) for name, column in columns.items()}, len(states), limits, Problems()
    )
