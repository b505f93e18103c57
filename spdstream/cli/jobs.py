"""What `decide` and `load` share: the learner, the reading of a file with progress, and records that wait on disk."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from spdstream.cli import settings, wiring
from spdstream.cli.printing import progress_bar
from spdstream.data.columns import converted
from spdstream.data.limits import Refused, quoted
from spdstream.deciding.campaign import RemoteLearner, StateFields
from spdstream.runtime.calling import bearer, http_client
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import Read, Rows, file_rows
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader

_FORMATTED = re.compile(r"(?P<grouped>[1-9]\d{0,2}(,\d{3})+)|\d([.,]\d+)?E\+\d\d")


@contextmanager
def learner_at(given: settings.Remote) -> Iterator[RemoteLearner]:
    url = f"{given.url.rstrip('/')}/v1"
    with http_client(url, headers=bearer(wiring.token(given))) as http:
        try:
            yield RemoteLearner(http, url)
        except ConnectionError as error:
            raise ValueError(f"{given.url}: {error}") from None


def state_fields(reading: StateFields) -> dict[str, Any]:
    """For `Fields`. A table's fields are read as raw ones too, since the learner builds their label."""
    names = reading.features or reading.state
    return {
        "features": names,
        "categories": reading.categories or tuple(n for n in reading.state if n not in reading.binned),
    }


def states_in(reading: RoleReader, fields: Fields) -> list[Any]:
    return reading.frame("features").records() if fields.features else reading.labels("state").tolist()


def units_in(reading: RoleReader) -> list[Any]:
    """They must be the ids that other files and the applications use, even if a spreadsheet has formatted them."""

    def unformatted(unit: Any) -> Any:
        if type(unit) is not str or not (found := _FORMATTED.fullmatch(unit)):
            return unit
        if not found["grouped"]:
            raise Refused(f"the id {quoted(unit)} has lost digits in a spreadsheet; export that column again, as text")
        return unit.replace(",", "")

    return converted(reading.labels("episode"), unformatted, reading.problems).tolist()


@contextmanager
def in_own_words(unit: str) -> Iterator[None]:
    """The mapping's errors name the flags of `fit`, which these commands lack."""
    try:
        yield
    except Refused as error:
        text = str(error).replace(": episode ", f": the unit, {unit}, ", 1)
        text = text.replace(" for episode;", " for the unit;").replace("; set --episode", "; set --unit")
        raise Refused(text.replace("; set --features", "; the learner decides from that field")) from None


def rows_of(
    reader: LogReader, paths: Sequence[str], names: Sequence[str], given: Any, read: Read, title: str
) -> Iterator[Rows]:
    total, done = sum(os.path.getsize(path) for path in paths) or 1, 0

    with progress_bar(title) as progress:

        def advance(size: int) -> None:
            nonlocal done
            progress(min((done := done + size) / total, 1.0))

        for path, name in zip(paths, names, strict=True):
            with in_own_words(given.unit):
                yield from file_rows(reader, path, name, wiring.limits(given), read, advance)
    for name in reader.fields.features:
        if reader.chosen and not any(f"{title}.".startswith(f"{name}.") for title in reader.titles):
            raise ValueError(f"no row has the field {name!r}; nothing was recorded")


class Spool:
    """Records wait here until every row has been read, so that a bad one leaves nothing half done."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, 0

    @classmethod
    @contextmanager
    def opened(cls) -> Iterator["Spool"]:
        with tempfile.TemporaryFile() as file:
            yield cls(file)

    def add(self, records: Sequence[bytes]) -> None:
        self._file.write(b"".join(record + b"\n" for record in records))
        self.size += len(records)

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        return (line[:-1] for line in self._file)

    def send(self, learner: RemoteLearner, records: Iterable[bytes] | None = None) -> None:
        sent = 0
        with progress_bar("Sending") as progress:
            try:
                for more in learner.store(self if records is None else records):
                    progress((sent := sent + more) / self.size)
            except ConnectionError as error:
                cure = "Run the same command again: it gives the same result, and records nothing twice"
                raise ConnectionError(
                    f"{error}. At least {sent:,} of {self.size:,} rows were recorded. {cure}"
                ) from None
