import asyncio
import base64
import os
import time
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest

from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.stream.kafka import tokens
from stream_detector.stream.kafka.clients import client_config
from stream_detector.stream.kafka.credentials import faust_credentials
from tests.stream.kafka.oidc import Provider

SECRET = "s3 cr:et+&"


@pytest.fixture
def provider():
    with Provider("detector", SECRET) as running:
        yield running


def source(provider, password=SECRET):
    login = {"sasl_mechanism": "OAUTHBEARER", "username": "detector", "password": password}
    return tokens.TokenSource(KafkaSettings(**login, oauth_token_url=provider.url, oauth_scope="k"))


def test_a_token_is_renewed_halfway_and_outlasts_a_short_outage(provider, monkeypatch):
    def at(second):
        monkeypatch.setattr(tokens, "time", SimpleNamespace(time=lambda: start + second))
        return token_source.get().value

    start, token_source = time.time(), source(provider)
    assert [at(0), at(1700), at(1900)] == [provider.issued[n] for n in (0, 0, 1)]
    assert provider.forms[0] == {"grant_type": ["client_credentials"], "scope": ["k"]}
    provider.answer = 503, ""
    assert at(5000) == provider.issued[1]
    assert "kafka_login" in [problem.kind for problem in PROBLEMS.current()]
    with pytest.raises(RunError, match="503"):
        at(5600)
    provider.answer = None
    assert at(5601) == provider.issued[2]
    assert "kafka_login" not in [problem.kind for problem in PROBLEMS.current()]


def test_a_wrong_secret_is_named_and_not_shown(provider):
    with pytest.raises(RunError, match=f"token from {provider.url}: it answers 401") as refusal:
        source(provider, "wr0ng").get()
    assert "wr0ng" not in str(refusal.value)


@pytest.mark.parametrize("body", ["<html>", "[]", "{}", '{"access_token": 1}'])
def test_an_answer_without_a_token_is_named(provider, body):
    provider.answer = 200, body
    with pytest.raises(RunError, match="not JSON with an access_token"):
        source(provider).get()


@pytest.fixture
def msk(monkeypatch, tmp_path):
    """Settings for MSK, in an environment without AWS credentials or a metadata service."""
    for variable in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(variable, str(tmp_path / "none"))
    monkeypatch.setattr(tokens, "_SOURCES", [])
    return Config(kafka={"tls": True, "sasl_mechanism": "AWS_MSK_IAM", "aws_region": "eu-west-1"})


def test_both_kinds_of_client_get_a_token_that_is_signed_for_msk(msk, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    properties = client_config(msk)
    assert properties["security.protocol"] == "sasl_ssl"
    assert properties["sasl.mechanism"] == "OAUTHBEARER"
    token, expires_at, *_ = properties["oauth_cb"](None)
    assert expires_at == pytest.approx(time.time() + 900, abs=120)
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].split("/")[::2] == [
        "MADEUPKEY",
        "eu-west-1",
        "aws4_request",
    ]
    assert asyncio.run(faust_credentials(msk).oauth_cb.token()) == token


def test_missing_aws_credentials_are_named(msk):
    with pytest.raises(RunError, match="no AWS credentials were found"):
        client_config(msk)
