import tomllib

import pytest

from stream_detector.config.base import FieldError, validated
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError
from stream_detector.stream.kafka.clients import consumer_config, producer_config


def configured(text):
    return validated(Config, tomllib.loads(text))


def test_raw_properties_reach_every_client_and_win_over_its_own():
    config = configured('[kafka.client]\nclient.rack = "b"\n"linger.ms" = 7\ncheck.crcs = true')
    wanted = {"client.rack": "b", "linger.ms": "7", "check.crcs": "true"}
    assert wanted.items() <= producer_config(config, {"linger.ms": 0}).items()
    assert wanted.items() <= consumer_config(config).items()


def test_a_raw_property_may_be_a_secret():
    config = configured('[kafka.client]\nssl.key.password = "hunter2"')
    assert "hunter2" not in repr(config) + config.model_dump_json()


@pytest.mark.parametrize("line", ["lingers.ms = 1", 'linger.ms = "soon"'])
def test_a_property_that_librdkafka_refuses_is_named(line):
    with pytest.raises(InputError, match=r"kafka\.client: lingers?\.ms: "):
        producer_config(configured(f"[kafka.client]\n{line}"))


@pytest.mark.parametrize(
    ("lines", "error"),
    [
        ('client.isolation.level = "read_uncommitted"', "exactly-once"),
        ("client.topic.acks = 1", "exactly-once"),
        ('client.sasl.password = "x"', "TLS and SASL settings"),
        ('sasl_mechanism = "OAUTHBEARER"', "oauth_token_url go together"),
        ('oauth_token_url = "file:///token"', "http:// or https://"),
        ('oauth_scope = "x"', "need oauth_token_url"),
        ('sasl_mechanism = "AWS_MSK_IAM"\ntls = true', "aws_region go together"),
        ('sasl_mechanism = "AWS_MSK_IAM"\naws_region = "x"', "needs tls"),
    ],
)
def test_settings_that_cannot_work_are_refused(lines, error):
    with pytest.raises(FieldError, match=error):
        configured(f"[kafka]\n{lines}")
