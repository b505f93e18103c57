"""Reads the ledger's steps as transitions, under today's settings for fields and costs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Coded, Problems, column_of_values, converted, unlabelled
from spdstream.data.frame import Frame, frame_of, frame_of_records, join_frames
from spdstream.data.keys import serials
from spdstream.data.labels import Label, logged_label
from spdstream.data.limits import Limits, Refused
from spdstream.data.transition import Offer
from spdstream_connectors.mapping.own_records import read_offer, read_state
from spdstream_connectors.mapping.rows import RowReader

_BYTES_AT_ONCE = 32 << 20
_UNREADABLE = (Refused, msgspec.DecodeError, RecursionError, UnicodeError)
_decode = msgspec.json.Decoder().decode


def decode_steps(rows: pa.RecordBatch, reader: RowReader, limits: Limits) -> tuple[Batch, int]:
    """With how many were left out as unreadable. Those whose state is terminal are no steps, and are not counted."""
    size = max(len(rows) * _BYTES_AT_ONCE // max(rows.nbytes, 1), 1)
    parts = [_steps(rows.slice(first, size), reader, limits) for first in range(0, len(rows), size)]
    return join_batches([batch for batch, _ in parts]), sum(unreadable for _, unreadable in parts)


def _steps(rows: pa.RecordBatch, reader: RowReader, limits: Limits) -> tuple[Batch, int]:
    size, column = len(rows), partial(_array, rows)
    texts = _distinct(rows["state"], rows["next_state"])
    labels, fields, unread = (_raw_states if reader.fields.features else _labelled_states)(texts, reader, limits)
    terminal = reader.are_terminal(labels)
    done = column("done") | terminal[size:] | reader.fields.one_step

    draws = converted(_distinct(rows["draw"]), partial(_draw, limits=limits), Problems())
    action, offer = (Coded([draw[place] if draw else None for draw in draws.values], draws.codes) for place in range(2))
    chances = np.array([draw[2] if draw else None for draw in draws.values], float)
    time, unit = column("time").copy(), column("unit_key").copy()
    costs = reader.costs_of(action)
    batch = Batch(
        state=labels[:size],
        action=action,
        next_state=Coded(labels.values, np.where(done, labels.codes[:size], labels.codes[size:])),
        reward=column("discounted") - costs,
        known_reward=column("known") - costs,
        done=done,
        fields=fields and fields[:size],
        next_fields=fields and fields[size:],
        offer=offer,
        probability=None if np.isnan(chances).all() else chances[draws.codes],
        serial=serials(time, unit),
        time=time,
        unit=unit,
        elapsed=np.where(done, np.nan, column("gap")),
    )
    known = np.array([draw is not None for draw in draws.values])[draws.codes]
    unreadable = ~terminal[:size] & (~known | unread[:size] | (unread[size:] & ~done))
    kept = ~(terminal[:size] | unreadable)
    return batch if kept.all() else batch[kept], int(unreadable.sum())


def _array(rows: pa.RecordBatch, name: str) -> np.ndarray:
    return rows[name].to_numpy(zero_copy_only=False)


def _distinct(*columns: pa.Array) -> Coded:
    """The JSON of their rows in turn. One step's next state is most often another's state, and is parsed once."""
    texts = pa.concat_arrays([column.cast(pa.large_string()).fill_null("null") for column in columns])
    distinct = texts.dictionary_encode()
    _, offsets, data = distinct.dictionary.buffers()
    edges, view = np.frombuffer(offsets, np.int64, len(distinct.dictionary) + 1).tolist(), memoryview(data)
    return Coded([view[start:stop] for start, stop in pairwise(edges)], distinct.indices.to_numpy().astype(np.int64))


def _draw(text: memoryview, limits: Limits) -> tuple[Label, Offer | None, float | None] | None:
    with suppress(*_UNREADABLE, KeyError, TypeError):
        draw = _decode(text)
        action = logged_label(draw["action"], "action", limits)
        offered = draw.get("actions", ()), draw.get("probabilities", ()), draw.get("allowed"), draw.get("probability")
        return action, read_offer(*offered, action, limits), offered[-1]
    return None


@lru_cache(maxsize=16)
def _picker(names: tuple[str, ...]) -> Callable[[memoryview], Any]:
    """Decodes just these fields, and passes over the rest. It fails unless each is a single value."""
    attributes = {f"field{place}": name for place, name in enumerate(names)}
    single: Any = int | float | bool | str | None
    try:
        picked = msgspec.defstruct("Picked", [(name, single) for name in attributes], rename=attributes, gc=False)
    except ValueError:  # a name has a quote in it, or comes twice
        return partial(msgspec.json.decode, type=complex)
    return msgspec.json.Decoder(picked).decode


def _picked(texts: Coded, names: tuple[str, ...]) -> Iterator[tuple[Any, ...] | None]:
    pick, values = _picker(names), msgspec.structs.astuple
    for text in texts.values:
        try:
            yield values(pick(text)) if names else None
        except (*_UNREADABLE, TypeError):
            yield None


def _read(text: memoryview, reader: RowReader, limits: Limits) -> tuple[Label | None, dict[str, Any] | None]:
    try:
        return read_state(_decode(text), reader, limits)
    except _UNREADABLE:
        return None, None


def _raw_states(texts: Coded, reader: RowReader, limits: Limits) -> tuple[Coded, Frame | None, np.ndarray]:
    """What a state lacks is missing, as it may be from before a feature was logged."""
    names = reader.fields.features
    picked = list(_picked(texts, names))
    plain = [values for values in picked if values]
    columns = dict(zip(names, (column_of_values(list(cells)) for cells in zip(*plain, strict=True)), strict=False))
    others = (text for text, values in zip(texts.values, picked, strict=True) if not values)
    rest = frame_of_records([_read(text, reader, limits)[1] or {} for text in others])
    frame = join_frames([frame_of(columns, len(plain), limits, Problems()), rest])
    places = np.argsort(np.argsort([not values for values in picked], kind="stable"))
    return unlabelled(len(texts)), frame[places[texts.codes]], np.zeros(len(texts), bool)


def _labelled_states(texts: Coded, reader: RowReader, limits: Limits) -> tuple[Coded, Frame | None, np.ndarray]:
    """Their labels, their fields if they are binned, and which cannot be read."""
    known: dict[Any, Any] = {}
    found = []
    for text, values in zip(texts.values, _picked(texts, reader.fields.state), strict=True):
        if values and values not in known:
            known[values] = _read(
                memoryview(msgspec.json.encode(dict(zip(reader.fields.state, values, strict=True)))), reader, limits
            )
        found.append(known[values] if values else _read(text, reader, limits))
    labels = Coded([label for label, _ in found], texts.codes)
    unread = np.array([label is None for label in labels.values])
    has_fields = reader.fields.bins and all(cells is not None or label is None for label, cells in found)
    frame = frame_of_records([cells or {} for _, cells in found])[texts.codes] if has_fields else None
    return labels, frame, unread[texts.codes]
