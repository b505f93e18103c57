"""Commits offsets to a consumer group, only so that the usual lag tools see them. They are never read back."""

import logging
import threading
from collections.abc import Mapping
from typing import Any

from kafka import TopicPartition as KafkaPartition
from kafka.errors import NoError
from kafka.structs import OffsetAndMetadata

from spdstream.service.protocols import Position, TopicPartition
from spdstream_connectors.kafka.cluster import Cluster, close_quietly, in_background

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0


class GroupOffsets:
    """On a thread of its own, so that a coordinator that is down holds up no reading."""

    def __init__(self, cluster: Cluster, group: str) -> None:
        self._cluster, self._group = cluster, group
        self._wanted: dict[KafkaPartition, OffsetAndMetadata] = {}
        self._wake, self._closing = threading.Event(), False
        self._admin: Any = None
        self._trouble: str | None = None
        self._thread = in_background("group-offsets", self._work)

    def commit(self, positions: Mapping[TopicPartition, Position]) -> None:
        self._wanted = {
            KafkaPartition(*stream): OffsetAndMetadata(at.offset, "", -1) for stream, at in positions.items()
        }
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(0 if self._trouble else 3)

    def _work(self) -> None:
        committed: object = None
        while not (self._closing and (self._trouble or self._wanted is committed)):
            self._wake.wait(_RETRY_SECONDS if self._trouble else None)
            self._wake.clear()
            if (wanted := self._wanted) is not committed and (not wanted or self._sent(wanted)):
                committed = wanted
        close_quietly(self._admin)

    def _sent(self, offsets: dict[KafkaPartition, OffsetAndMetadata]) -> bool:
        try:
            self._admin = self._admin or self._cluster.admin()
            for error in self._admin.alter_group_offsets(self._group, offsets).values():
                if error is not NoError:
                    raise error(self._group)
            trouble = None
        except Exception as error:
            # The client remembers the coordinator for ever, so only a new one finds where it has moved.
            close_quietly(self._admin)
            self._admin, trouble = None, self._cluster.explain(error)
        if trouble and not self._trouble:
            log.warning("offsets are not committed to the group, so lag tools fall behind: %s", trouble)
        elif self._trouble and not trouble:
            log.info("offsets are committed to the group again")
        self._trouble = trouble
        return trouble is None
