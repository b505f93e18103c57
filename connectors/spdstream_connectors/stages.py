"""Builds the stages that turn records into transitions."""

from collections.abc import Collection
from typing import Any

from spdstream.data.limits import Limits
from spdstream.service.protocols import Joined, TopicPartition
from spdstream_connectors.decoding.decoder import RecordDecoder
from spdstream_connectors.episodes.joiner import Joiner
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.inspector import Inspector
from spdstream_connectors.mapping.mapper import Mapper
from spdstream_connectors.mapping.parsed import Parsed


class Stages:
    """With a `ledger`, the caller files the mapper's facts in one. `decoding` are options of the decoder."""

    def __init__(
        self, fields: Fields, limits: Limits, whole_log: bool = False, ledger: bool = False, **decoding: Any
    ) -> None:
        self.decoder = RecordDecoder(fields, limits, **decoding)
        self.mapper = Mapper(fields, limits, ledger)
        self.joiner = Joiner(fields, whole_log)
        self.inspector = Inspector(self.mapper, whole_log)

    def transitions(
        self, parsed: Parsed, stream: TopicPartition | None = None, unread: Collection[TopicPartition] | None = ()
    ) -> Joined:
        """For a reader that has no ledger."""
        joined = self.joiner.join(self.mapper.map(parsed), stream, unread)
        self.inspector.observe(parsed, joined)
        return joined
