"""How to reach the brokers, and clients whose defaults neither lose nor misread data."""

import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import TopicAlreadyExistsError, UnknownTopicOrPartitionError, for_code

TIMEOUT_MS = 10_000
_FETCH_BYTES = 4 << 20


@dataclass(frozen=True)
class Cluster:
    servers: str
    tls: ssl.SSLContext | None = None
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)

    def admin(self) -> KafkaAdminClient:
        return KafkaAdminClient(**self._settings())

    def consumer(self) -> KafkaConsumer:
        """It joins no group and resets no offset by itself."""
        return KafkaConsumer(
            **self._settings(),
            isolation_level="read_committed",
            enable_auto_commit=False,
            auto_offset_reset="none",
            allow_auto_create_topics=False,
            fetch_max_wait_ms=200,
            max_partition_fetch_bytes=_FETCH_BYTES,
            fetch_max_bytes=4 * _FETCH_BYTES,
            max_poll_records=50_000,
            metrics_enabled=False,
        )

    def producer(self, **settings: Any) -> KafkaProducer:
        usual = {"acks": "all", "max_block_ms": TIMEOUT_MS, "delivery_timeout_ms": 2 * TIMEOUT_MS, "linger_ms": 5}
        return KafkaProducer(
            **self._settings() | usual | settings,
            allow_auto_create_topics=False,
            max_request_size=64 << 20,
            metrics_enabled=False,
        )

    def ensure_topic(self, name: str, partitions: int = 1, configs: dict[str, str] | None = None) -> None:
        """Create the topic if it is absent. Looking first spares the right to create topics."""
        admin = self.admin()
        try:
            if describe(admin, [name])[name] is None:
                with suppress(TopicAlreadyExistsError):
                    admin.create_topics(
                        {name: {"num_partitions": partitions, "configs": configs or {}}}, wait_for_metadata=True
                    )
        finally:
            close_quietly(admin)

    def explain(self, error: BaseException) -> str:
        text = f"{type(error).__name__}: {str(error).removeprefix(type(error).__name__ + ': ')}"
        if "bootstrap" in text.lower():
            text = "no broker answers; check the address, and the TLS and SASL settings"
        text = text.replace(self.sasl_password, "***") if self.sasl_password else text
        return f"Kafka at {self.servers}: {text[:300]}"

    def _settings(self) -> dict[str, Any]:
        protocol = "SSL" if self.tls else "PLAINTEXT"
        return {
            "bootstrap_servers": [server.strip() for server in self.servers.split(",")],
            "client_id": "spdstream",
            "bootstrap_timeout_ms": TIMEOUT_MS // 2,
            "request_timeout_ms": TIMEOUT_MS,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": f"SASL_{protocol}" if self.sasl_mechanism else protocol,
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
        }


def describe(admin: KafkaAdminClient, topics: list[str]) -> dict[str, tuple[str, int] | None]:
    """Each topic's id and number of partitions, or None if it does not exist."""
    found: dict[str, tuple[str, int] | None] = dict.fromkeys(topics)
    for topic in admin.describe_topics(topics):
        if topic["error_code"] == 0:
            found[topic["name"]] = (str(topic.get("topic_id") or ""), len(topic["partitions"]))
        elif topic["error_code"] != UnknownTopicOrPartitionError.errno:
            raise for_code(topic["error_code"])(topic["name"])
    return found


def close_quietly(*clients: Any) -> None:
    for client in filter(None, clients):
        with suppress(Exception):
            client.close(timeout=1) if isinstance(client, KafkaProducer) else client.close()


def in_background(name: str, work: Callable[[], None]) -> threading.Thread:
    """A daemon, because a client that waits for a dead broker must not keep the process from stopping."""
    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    return thread
