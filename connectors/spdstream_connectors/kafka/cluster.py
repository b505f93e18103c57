"""How to reach the brokers, and clients whose defaults neither lose nor misread data."""

import logging
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import (
    InvalidConfigurationError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    UnknownTopicOrPartitionError,
    for_code,
)

TIMEOUT_MS = 10_000
FETCH_TIMEOUT_MS = 60_000
FETCH_BYTES = 16 << 20

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cluster:
    servers: str
    tls: ssl.SSLContext | None = None
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)

    tokens: Any = field(default=None, repr=False)

    def admin(self) -> KafkaAdminClient:
        return self._connected(KafkaAdminClient)

    def consumer(self, fetch_bytes: int = FETCH_BYTES) -> KafkaConsumer:
        """It joins no group and resets no offset by itself."""
        return self._connected(
            KafkaConsumer,
            isolation_level="read_committed",
            enable_auto_commit=False,
            auto_offset_reset="none",
            allow_auto_create_topics=False,
            fetch_max_wait_ms=200,
            max_partition_fetch_bytes=fetch_bytes // 4,
            fetch_max_bytes=fetch_bytes,
            request_timeout_ms=FETCH_TIMEOUT_MS,
            max_poll_records=50_000,
            metrics_enabled=False,
        )

    def producer(self, **settings: Any) -> KafkaProducer:
        usual = {"acks": "all", "max_block_ms": TIMEOUT_MS, "delivery_timeout_ms": 2 * TIMEOUT_MS, "linger_ms": 5}
        fixed = {"allow_auto_create_topics": False, "max_request_size": 64 << 20, "metrics_enabled": False}
        return self._connected(KafkaProducer, **usual | settings | fixed)

    def ensure_topic(self, name: str, partitions: int = 1, configs: dict[str, str] | None = None) -> None:
        """Create the topic if it is absent. Looking first spares the right to create topics.

        If the broker refuses `configs`, they are given up one by one, from the last.
        """
        admin, wanted = self.admin(), list((configs or {}).items())
        try:
            if (found := describe(admin, [name])[name]) and found.error:
                raise found.error(name)
            while found is None:
                try:
                    with suppress(TopicAlreadyExistsError):
                        topic = {"num_partitions": partitions, "configs": dict(wanted)}
                        admin.create_topics({name: topic}, wait_for_metadata=True)
                    return
                except (PolicyViolationError, InvalidConfigurationError):
                    if not wanted:
                        raise
                    log.warning(
                        "the broker refused the settings of the topic %s; leaving out %s", name, wanted.pop()[0]
                    )
        finally:
            close_quietly(admin)

    def explain(self, error: BaseException) -> str:
        text = f"{type(error).__name__}: {str(error).removeprefix(type(error).__name__ + ': ')}"
        if "bootstrap" in text.lower():
            text = "no broker answers; check the address, and the TLS and SASL settings"
        text = getattr(self.tokens, "trouble", None) or text
        text = text.replace(self.sasl_password, "***") if self.sasl_password else text
        return f"Kafka at {self.servers}: {text[:300]}"

    def _connected(self, kind: Any, **settings: Any) -> Any:
        """A constructor that finds no broker leaves its thread and sockets behind, so they are closed here."""
        made = []

        def network(**options: Any) -> Any:
            made.append(kind.DEFAULT_CONFIG["kafka_client"](**options))
            # kafka-python 3.0.13 takes this setting but does not pass it on, and would make a deleted topic again.
            made[-1].cluster.config["allow_auto_create_topics"] = False
            return made[-1]

        try:
            return kind(**self._settings() | settings, kafka_client=network)
        except BaseException:
            close_quietly(*made)
            raise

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
            "sasl_oauth_token_provider": self.tokens,
        }


class Described(NamedTuple):
    """A topic's id, which is empty if the broker gives none. By partition, its leader or −1, and the leader's epoch."""

    identity: str = ""
    leaders: tuple[tuple[int, int], ...] = ()
    error: Any = None


def describe(admin: KafkaAdminClient, topics: list[str]) -> dict[str, Described | None]:
    """None for a topic that does not exist."""
    found: dict[str, Described | None] = dict.fromkeys(topics)
    for topic in admin.describe_topics(topics):
        if topic["error_code"] == 0:
            parts, identity = (
                sorted(topic["partitions"], key=itemgetter("partition_index")),
                str(topic.get("topic_id") or ""),
            )
            leaders = tuple((part["leader_id"], part.get("leader_epoch", -1)) for part in parts)
            found[topic["name"]] = Described(identity if identity.strip("0-") else "", leaders)
        elif topic["error_code"] != UnknownTopicOrPartitionError.errno:
            found[topic["name"]] = Described(error=for_code(topic["error_code"]))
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
