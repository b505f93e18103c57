"""Writes records to a topic, for the simulator and the demo."""

from collections.abc import Sequence
from typing import Any

from kafka.errors import KafkaError

from spdstream_connectors.kafka.cluster import TIMEOUT_MS, Cluster, close_quietly

_PARTITIONS = 3
_UNCONFIRMED = 5000


class TopicWriter:
    """Creates the topic if it is absent. Every record's delivery is checked."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._topic = cluster, topic
        self._futures: list[Any] = []
        self.written = 0
        try:
            cluster.ensure_topic(topic, _PARTITIONS)
            self._producer = cluster.producer(batch_size=1 << 17, linger_ms=50)
        except KafkaError as error:
            raise ConnectionError(cluster.explain(error)) from None

    def append(self, values: Sequence[bytes]) -> None:
        try:
            self._futures += [self._producer.send(self._topic, value) for value in values]
        except KafkaError as error:
            raise ConnectionError(self._cluster.explain(error)) from None
        if len(self._futures) >= _UNCONFIRMED:
            self._confirm()

    def close(self) -> None:
        try:
            self._confirm()
        finally:
            close_quietly(self._producer)

    def _confirm(self) -> None:
        futures, self._futures = self._futures, []
        try:
            self._producer.flush(3 * TIMEOUT_MS / 1000)
            for future in futures:
                future.get(0)
        except KafkaError as error:
            raise ConnectionError(self._cluster.explain(error)) from None
        self.written += len(futures)
