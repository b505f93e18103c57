"""The fast path: one record is parsed in Python, and all that have its shape are then matched in compiled code."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spdstream.data.columns import Column, Problems, converted
from spdstream.policy.encoding import FieldPath
from spdstream.service.protocols import Values
from spdstream_connectors.decoding.envelopes import Opened
from spdstream_connectors.decoding.formats import Format, Matcher, Wanted
from spdstream_connectors.decoding.logical import Logical, Reader, reader_at
from spdstream_connectors.mapping.layout import Layout

Columns = dict[FieldPath, Column]
Reading = Callable[[Values, np.ndarray], tuple[Columns, np.ndarray]]


@dataclass(frozen=True)
class Template:
    """Without a `layout`, the records that match are to be skipped as the sample was."""

    format: Format
    sample: bytes
    opened: Opened
    layout: Layout | None

    def reading(self, paths: list[FieldPath]) -> Reading | None:
        """A function that gives these columns of the pending records that fit, and their numbers."""
        roles, place = self.layout.roles if self.layout else {}, self.opened.place
        # An array of rewards would make the record a batch of rows.
        scalars = frozenset((*place, *path) for role in ("reward", "cost") for path in roles.get(role, ()))
        matcher = self.format.matcher(
            self.sample, Wanted([(*place, *path) for path in paths], scalars, self.opened.deciding)
        )
        times = set(roles.get("time", ())) - {path for role in roles if role != "time" for path in roles[role]}

        def read(values: Values, pending: np.ndarray, matcher: Matcher = matcher) -> tuple[Columns, np.ndarray]:  # type: ignore[assignment]
            columns, readers, records = matcher(values, pending)
            for number, path in enumerate(paths if len(records) else ()):
                for reader in filter(None, (readers[number], reader_at(self.opened.reader, path))):
                    columns[number] = _read(columns[number], reader, path in times)
            return dict(zip(paths, columns, strict=False)), records

        return read if matcher else None


def _read(column: Column, reader: Reader, is_time: bool) -> Column:
    ticks = reader.per_second if is_time and isinstance(reader, Logical) else None
    if ticks and isinstance(column, np.ndarray) and 3e7 * ticks < column.min() <= column.max() < 9e9 * ticks:
        # The same seconds as by way of dates, which have whole microseconds, without making one for each row.
        return column // 1000 / 1e6 if ticks > 10**6 else column / ticks
    return converted(column, reader, Problems())
