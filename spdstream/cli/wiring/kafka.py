"""Settings as a connection to the brokers."""

import ssl
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spdstream.cli import settings
from spdstream.cli.wiring.basics import secret

if TYPE_CHECKING:
    from spdstream_connectors.kafka.cluster import Cluster


def policy_topic(given: settings.TopicSettings) -> str:
    return given.policy_topic or f"{given.topic[0]}-policy"


def cluster(given: settings.KafkaSettings) -> "Cluster":
    from spdstream_connectors.kafka.cluster import Cluster

    if given.kafka is None:
        raise ValueError("this needs --kafka HOST:PORT")
    login = (given.kafka_sasl_mechanism, given.kafka_username, secret(given.kafka_password))
    if given.kafka_sasl_extension and login[0] != "OAUTHBEARER":
        raise ValueError("--kafka-sasl-extension needs --kafka-sasl-mechanism OAUTHBEARER")
    if login[0] == "AWS_MSK_IAM":
        if find_spec("botocore") is None:
            cure = "in a clone of spdstream, run pip install -c constraints.txt '.[msk]'"
            raise ValueError(f"AWS_MSK_IAM needs the msk extra: {cure}")
        return Cluster(given.kafka, _tls(given) or ssl.create_default_context(), login[0])
    if any(login) and not all(login) and not given.kafka_token_path:
        raise ValueError("SASL needs --kafka-sasl-mechanism, --kafka-username and --kafka-password-file together")
    return Cluster(given.kafka, _tls(given), *login, _tokens(given))


def _tokens(given: settings.KafkaSettings) -> Any:
    from spdstream_connectors.kafka.tokens import ClientCredentials, TokenFile

    url, path = given.kafka_token_url, given.kafka_token_path
    if (given.kafka_sasl_mechanism == "OAUTHBEARER") != bool(url or path) or (url and path):
        raise ValueError("--kafka-sasl-mechanism OAUTHBEARER goes with one of --kafka-token-url and --kafka-token-path")
    extensions = dict(text.split("=", 1) for text in given.kafka_sasl_extension)
    if not url:
        return path and TokenFile(path, extensions)
    if not url.startswith(("http://", "https://")):
        raise ValueError("--kafka-token-url must start with http:// or https://")
    login = (given.kafka_username or "", secret(given.kafka_password) or "")
    return ClientCredentials(url, *login, given.kafka_token_scope, extensions)


def _tls(given: settings.KafkaSettings) -> ssl.SSLContext | None:
    files = [path for path in (given.kafka_ca_file, given.kafka_cert_file, given.kafka_key_file) if path]
    if not (given.kafka_tls or files):
        return None
    if given.kafka_key_file and not given.kafka_cert_file:
        raise ValueError("--kafka-key-file needs --kafka-cert-file")
    for path in files:
        path.open().close()  # the ssl module's own error does not name the file
    try:
        context = ssl.create_default_context(cafile=given.kafka_ca_file)
        if given.kafka_cert_file:
            context.load_cert_chain(given.kafka_cert_file, given.kafka_key_file, password="")
    except ssl.SSLError:
        raise ValueError(
            f"{', '.join(map(str, files))}: expected PEM certificates, and a key without a password"
        ) from None
    return context
