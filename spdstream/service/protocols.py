"""What the loop needs from sources, stages and sinks. Connectors implement these."""

import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Coded, Problems
from spdstream.data.limits import Refused
from spdstream.policy import Policy
from spdstream.runtime.storage import StateDict

if TYPE_CHECKING:
    import pyarrow as pa

    from spdstream.forecast.checks import Doubt, Survey

TOMBSTONE = -1
NO_RECORD = -1

Unwanted = Callable[[bytes, bytes | None], bool]  # of a record's value and key


class Unavailable(Exception):
    """Something needed is down or full. Nothing was changed, and a later try may work."""


class Fenced(Exception):
    """Another learner has taken over."""


class TopicPartition(NamedTuple):
    topic: str
    partition: int

    @property
    def name(self) -> str:
        return f"{self.topic}[{self.partition}]"


class Position(NamedTuple):
    """The next offset to read. The rest tells whether a log is still the one that was read.

    `identity` is the topic's id, or empty if the broker gives none. `epoch` is the leader's when it wrote the last
    batch read. `mark` is a checksum of the last record read, which was at the offset `marked`.

    By `trail` the source finds its place in a copy of the log that has other offsets. `known` is how many of the
    records to come in such a copy were already read in the original.
    """

    identity: str
    offset: int
    epoch: int = -1
    marked: int = -1
    mark: int = 0
    trail: Sequence[Sequence[int]] = ()
    known: int = 0


class Original(NamedTuple):
    """A record as it was received."""

    value: bytes
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()


class Held(NamedTuple):
    """Offsets that an open transaction keeps from being read, and for how long it has."""

    offsets: int
    seconds: float


@dataclass(frozen=True)
class Values:
    """Records' values as spans of one buffer. A null value has the length TOMBSTONE."""

    buffer: bytes
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, values: Sequence[bytes | None]) -> "Values":
        lengths = np.array([TOMBSTONE if value is None else len(value) for value in values], np.int64)
        sizes = lengths.clip(0)
        return cls(b"".join(filter(None, values)), np.cumsum(sizes) - sizes, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, record: int) -> bytes:
        return self.buffer[self.starts[record] : self.starts[record] + max(self.lengths[record], 0)]

    def only(self, records: np.ndarray) -> "Values":
        return Values(self.buffer, self.starts[records], self.lengths[records])

    def each(self, records: np.ndarray) -> list[bytes]:
        buffer, starts = self.buffer, self.starts[records]
        stops = starts + self.lengths[records].clip(0)
        return [buffer[start:stop] for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]


@dataclass(frozen=True)
class Records:
    """A run of one stream's records. `missed` counts offsets that aged out before they were read, and `truncated` those
    that were read and that the log has since lost. `original` gives a record by its place in the run.
    """

    stream: TopicPartition
    values: Values
    offsets: np.ndarray
    after: Position
    missed: int = 0
    truncated: int = 0
    original: Callable[[int], Original] | None = None


@dataclass
class Joined:
    """Finished transitions. Row `k` of `batch` came from record `origin[k]`, or from NO_RECORD if time finished it.

    `problems` is by record.
    """

    batch: Batch
    origin: np.ndarray
    problems: Problems
    skipped: Counter[str] = field(default_factory=Counter)

    def number(self, records: Records) -> None:
        """Give rows with raw fields a serial number that does not depend on how streams were interleaved."""
        if self.batch.fields is None or not (rows := self.origin != NO_RECORD).any():
            return
        origin = self.origin[rows]
        stream = np.uint64(zlib.crc32(repr(tuple(records.stream)).encode()) << 32)
        within_record = np.arange(len(origin)) - np.searchsorted(origin, origin)
        serial = np.zeros(len(rows), np.uint64) if self.batch.serial is None else self.batch.serial.copy()
        serial[rows] = (records.offsets[origin] + (within_record << 40)).astype(np.uint64) ^ stream
        self.batch = replace(self.batch, serial=serial)

    def without(self, refusals: Problems) -> Batch:
        """The batch less every record with a row in `refusals`. Those records join `problems`."""
        if not refusals:
            return self.batch
        for row, problem in refusals.items():
            if self.origin[row] == NO_RECORD:
                self.skipped["over_limit"] += 1
            else:
                self.problems.setdefault(int(self.origin[row]), problem)
        kept = ~np.isin(self.origin, list(self.problems))
        kept[list(refusals)] = False
        return self.batch[kept]


class Events(NamedTuple):
    """Decisions or outcomes in the ledger's columns. `order` holds each one's record and, in 24 bits, its place there.

    Decisions also give their actions, and which of them the learned arm took.
    """

    columns: dict[str, "pa.Array"]
    order: np.ndarray
    action: Coded | None = None
    learned: np.ndarray | None = None

    @property
    def origin(self) -> np.ndarray:
        return self.order >> 24

    def only(self, rows: np.ndarray) -> "Events":
        columns = {name: column.filter(rows) for name, column in self.columns.items()}
        if self.action is None or self.learned is None:
            return Events(columns, self.order[rows])
        return Events(columns, self.order[rows], self.action[rows], self.learned[rows])


class DeadLetter(NamedTuple):
    stream: TopicPartition
    offset: int
    value: bytes
    problem: Refused
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()


class Source(Protocol):
    trouble: str | None

    def start(self, positions: Mapping[TopicPartition, Position]) -> None: ...

    def poll(self) -> list[Records]:
        """What has arrived, without waiting."""

    def lag(self, positions: Mapping[TopicPartition, Position]) -> dict[TopicPartition, int] | None:
        """How many offsets lie beyond `positions`, or None while that is unknown. Any thread may ask."""

    def held(self) -> Mapping[TopicPartition, Held]: ...

    def pause(self, streams: Collection[TopicPartition]) -> None:
        """Fetch no more of just these streams, until the next call."""

    def checkpointed(
        self, latest: Mapping[TopicPartition, Position], previous: Mapping[TopicPartition, Position]
    ) -> None:
        """No restart will ask for anything before `previous` again."""

    def close(self) -> None: ...


class StoredSource(Source, Protocol):
    """One whose records lie in the state folder."""

    def scrub(self) -> None:
        """Leave no trace in its files of the records that have been passed."""

    def serialized(self) -> bytes:
        """The contents of a file that stands for it."""


class Decoder(Protocol):
    def decode(self, values: Values, stream: TopicPartition) -> Any:
        """The records as tables of their own fields, which only the mapper and the inspector read."""


class Mapper(Protocol):
    files_rows: bool  # whether a log's own rows go to the ledger, and not to the stitcher

    @property
    def recipe(self) -> dict[str, Any] | None: ...

    def map(self, parsed: Any) -> Any:
        """Checked rows, by role. Among them are the `facts` for the ledger."""

    def decode_steps(self, rows: "pa.RecordBatch") -> tuple[Batch, int]:
        """The ledger's steps as transitions, and how many could not be read."""

    def facts_of(self, events: Any) -> list[Events]: ...

    def changed_flags(self, tree: StateDict) -> dict[str, str]: ...

    def added_costs(self, tree: StateDict, actions: Coded) -> np.ndarray: ...

    def dump(self) -> StateDict: ...

    def restore(self, tree: StateDict) -> None: ...


class Joiner(Protocol):
    @property
    def open(self) -> int: ...

    def join(self, mapped: Any, stream: TopicPartition, unread: Collection[TopicPartition] | None) -> Joined: ...

    def settle(self) -> Joined:
        """What has been finished, now that no stream has anything unread."""

    def censored(self) -> Batch: ...

    def hand_over(self, everything: bool) -> Iterator[Any]: ...

    def dump(self) -> StateDict: ...

    def restore(self, tree: StateDict, filed: "Iterable[pa.Table]" = ()) -> None: ...


class Inspector(Protocol):
    @property
    def warnings(self) -> list[str]: ...

    @property
    def doubts(self) -> "list[Doubt]":
        """Those that need no survey."""

    @property
    def surveyed(self) -> int:
        """How many rows the survey was drawn from."""

    def observe(self, parsed: Any, joined: Joined) -> None: ...

    def survey(self) -> "Survey | None": ...


class Stages(Protocol):
    @property
    def decoder(self) -> Decoder: ...

    @property
    def mapper(self) -> Mapper: ...

    @property
    def joiner(self) -> Joiner: ...

    @property
    def inspector(self) -> Inspector: ...


class PolicySink(Protocol):
    """`found` is the newest snapshot that someone else left there. It is only valid once `opened`.

    While it is `unreadable`, what it holds cannot be known.
    """

    trouble: str | None
    failures: int
    opened: bool
    unreadable: bool
    found: Policy | None

    def check(self) -> None:
        """Raise `Fenced` if another learner has taken over."""

    def publish(self, version: int, document: bytes) -> None:
        """Deliver this snapshot or a later one, without waiting."""

    def close(self) -> None: ...


class DeadLetterSink(Protocol):
    def store(self, letters: Sequence[DeadLetter]) -> None:
        """Return once they are durable, or raise `OSError`."""

    def close(self) -> None: ...
