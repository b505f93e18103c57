import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote_plus

import pytest
from kafka.net.sasl.oauth import SaslMechanismOAuth

from spdstream.cli import settings, wiring

CLIENT, SECRET = "urn app", "ab+cd/e%41f=="


class Issuer(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode().split(":", 1)
        known = list(map(self.server.decode, login)) == [CLIENT, SECRET]
        self.server.answers.append(known)
        self.send_response(200 if known else 401), self.end_headers()
        answer = {"access_token": "t", "expires_in": 1e-9} if known else {"error": "invalid_client"}
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def issuer():
    with HTTPServer(("127.0.0.1", 0), Issuer) as server:
        server.answers, server.decode = [], unquote_plus
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def tokens(issuer, **changes):
    given = {"kafka": "127.0.0.1:9", "kafka_sasl_mechanism": "OAUTHBEARER", "kafka_username": CLIENT}
    given |= {"kafka_password": SECRET, "kafka_token_url": f"http://127.0.0.1:{issuer.server_port}"}
    return wiring.cluster(settings.KafkaSettings(**given | changes)).tokens


@pytest.mark.parametrize(("decode", "answers"), [(unquote_plus, [True, True]), (str, [False, True, True])])
def test_the_login_is_form_encoded_unless_the_issuer_takes_it_only_raw(issuer, decode, answers):
    issuer.decode, provider = decode, tokens(issuer)
    assert (provider.token(), provider.token(), provider.trouble, issuer.answers) == ("t", "t", None, answers)


def test_a_refusal_gives_the_issuers_reason(issuer):
    provider = tokens(issuer, kafka_password="wrong")
    assert (provider.token(), provider.trouble) == ("", "--kafka-token-url gave no token (401 invalid_client)")


def test_extensions_go_beside_the_token(issuer):
    provider = tokens(issuer, kafka_sasl_extension="logicalCluster=lkc-1, identityPoolId=pool=2")
    sent = SaslMechanismOAuth(sasl_oauth_token_provider=provider).auth_bytes()
    assert sent == b"n,,\1auth=Bearer t\1logicalCluster=lkc-1\1identityPoolId=pool=2\1\1"
    for text in ("auth=x", "name", "a=b\1c=d"):
        with pytest.raises(ValueError, match="NAME=VALUE"):
            tokens(issuer, kafka_sasl_extension=[text])
    with pytest.raises(ValueError, match="needs --kafka-sasl-mechanism OAUTHBEARER"):
        tokens(issuer, kafka_sasl_extension=["a=b"], kafka_sasl_mechanism="PLAIN")
