"""Brokers and topics."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, SecretStr

from spdstream.cli.settings.base import Settings, names, setting


def topic_name(name: str) -> str:
    if not (0 < len(name) < 250 and name.isascii() and all(c.isalnum() or c in "._-" for c in name)):
        raise ValueError("a topic's name has 1 to 249 letters, digits, dots, dashes and underscores")
    return name


def _servers(text: str) -> str:
    for server in text.split(","):
        host, _, port = server.strip().rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError("must be HOST:PORT, or several with commas between")
    return text


def _extension(text: str) -> str:
    if not re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", text):
        raise ValueError("must be NAME=VALUE in ASCII, with a name of letters other than auth")
    return text


Topic = Annotated[str, AfterValidator(topic_name)]


Servers = Annotated[str, AfterValidator(_servers)]


class KafkaSettings(Settings):
    kafka: Servers | None = setting(None, "The brokers, as HOST:PORT.")
    kafka_tls: bool = setting(False, "Use TLS. Any of the next three files implies it.")
    kafka_ca_file: Path | None = setting(None, "The authority that signed the brokers' certificates.")
    kafka_cert_file: Path | None = setting(None, "This client's certificate.")
    kafka_key_file: Path | None = setting(None, "Its key.")
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] | None = (
        setting(None, "Log in with SASL.")
    )
    kafka_username: str | None = setting(None, "The SASL user, or the OAuth client's id.")
    kafka_password: SecretStr | None = setting(None, "the SASL password, or the OAuth client's secret")
    kafka_token_url: str | None = setting(None, "For OAUTHBEARER: where the client's id and secret get a token.")
    kafka_token_scope: str | None = setting(None, "The scope to ask for there.")
    kafka_token_path: Path | None = setting(None, "For OAUTHBEARER: a file that is kept filled with a current token.")
    kafka_sasl_extension: Annotated[list[Annotated[str, AfterValidator(_extension)]], BeforeValidator(names)] = setting(
        [], "For OAUTHBEARER: NAME=VALUE to send beside the token, such as Confluent Cloud's logicalCluster."
    )


class TopicSettings(Settings):
    topic: Annotated[list[Topic], BeforeValidator(names)] = setting(
        ["transitions"], "A topic of transitions.", min_length=1
    )
    policy_topic: Topic | None = setting(None, "Where snapshots go; by default the first topic's name with -policy.")
    dead_letter_topic: Topic | None = setting(None, "Where refused records go; by default a file in the state folder.")
