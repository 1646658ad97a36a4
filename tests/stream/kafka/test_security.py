"""TLS, SASL and the documented ACLs, for every client, on a broker that demands them."""

import asyncio
import time
from types import SimpleNamespace

import pytest
import trustme
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization

from stream_detector.config.base import FieldError, validated
from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.root import Config
from stream_detector.stream.kafka.clients import client_config
from stream_detector.stream.kafka.credentials import connection_options
from tests.stream.kafka.oidc import AUDIENCE, Provider
from tests.support.kafka import Broker, Kafka
from tests.support.parts import cli, free_port, wait_for
from tests.support.traffic import START_S
from tests.support.worker import Workers

PASSWORD = "c0rrect-h0rse"
MODULES = "org.apache.kafka.common.security"


def write_certificates(folder):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    server, client = (
        authority.issue_cert("127.0.0.1"),
        authority.issue_cert("detector.test", common_name="detector"),
    )
    key = serialization.load_pem_private_key(server.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "server.pem").write_bytes(key + server.cert_chain_pems[0].bytes())
    client.cert_chain_pems[0].write_to_path(folder / "client.pem")
    client.private_key_pem.write_to_path(folder / "client.key")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    write_certificates(folder)
    port, provider = free_port(), Provider("detector", PASSWORD)
    keys = folder / "jwks.json"
    keys.write_text(provider.jwks())
    addresses = {name: f"127.0.0.1:{free_port()}" for name in ("SASL_SSL", "SSL")}
    listeners = f"PLAINTEXT://127.0.0.1:{port}," + ",".join(map("://".join, addresses.items()))
    scram = f"sasl.jaas.config={MODULES}.scram.ScramLoginModule required;"
    properties = (
        f"listeners={listeners},CONTROLLER://127.0.0.1:CONTROLLER_PORT",
        "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SASL_SSL:SASL_SSL,SSL:SSL",
        "ssl.keystore.type=PEM",
        f"ssl.keystore.location={folder}/server.pem",
        "ssl.truststore.type=PEM",
        f"ssl.truststore.location={folder}/ca.pem",
        "listener.name.ssl.ssl.client.auth=required",
        "ssl.principal.mapping.rules=RULE:^.*CN=(detector).*$/$1/,DEFAULT",
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        f"listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={MODULES}.oauthbearer"
        ".OAuthBearerLoginModule required unsecuredLoginStringClaim_sub=broker;",
        f"listener.name.sasl_ssl.oauthbearer.sasl.server.callback.handler.class={MODULES}"
        ".oauthbearer.OAuthBearerValidatorCallbackHandler",
        f"sasl.oauthbearer.jwks.endpoint.url={keys.as_uri()}",
        f"sasl.oauthbearer.expected.audience={AUDIENCE}",
        "sasl.oauthbearer.clock.skew.seconds=0",
        f"listener.name.sasl_ssl.plain.sasl.jaas.config={MODULES}.plain.PlainLoginModule"
        f' required user_detector="{PASSWORD}";',
        f"listener.name.sasl_ssl.scram-sha-256.{scram}",
        f"listener.name.sasl_ssl.scram-sha-512.{scram}",
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users=User:ANONYMOUS",
    )
    broker = Broker(folder, *properties, port=port)
    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}"
    broker.variables = {"JAVA_TOOL_OPTIONS": allowed}
    with provider, broker:
        kafka = Kafka(broker.address)
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            login = ScramCredentialInfo(mechanism, 4096)
            change = UserScramCredentialUpsertion("detector", login, PASSWORD.encode())
            kafka.admin.alter_user_scram_credentials([change])["detector"].result()
        yield SimpleNamespace(kafka=kafka, folder=folder, addresses=addresses, provider=provider)


def grant(kafka, name):
    """The table in docs/kafka.md."""
    rights = {
        (ResourceType.TOPIC, f"{name}."): ("CREATE", "READ", "WRITE", "DESCRIBE_CONFIGS"),
        (ResourceType.TOPIC, f"{name}-in"): ("READ", "WRITE"),  # WRITE only for `publish`
        (ResourceType.TOPIC, f"{name}-closed"): ("DESCRIBE",),
        (ResourceType.GROUP, name): ("READ",),
        (ResourceType.TRANSACTIONAL_ID, f"{name}."): ("WRITE",),
    }
    prefixed, allow = ResourcePatternType.PREFIXED, AclPermissionType.ALLOW
    bindings = [
        AclBinding(kind, prefix, prefixed, "User:detector", "*", AclOperation[operation], allow)
        for (kind, prefix), operations in rights.items()
        for operation in operations
    ]
    for creation in kafka.admin.create_acls(bindings).values():
        creation.result()


@pytest.fixture
def workers(guarded, name, tmp_path):
    cluster = Workers(guarded.kafka, name, tmp_path)
    cluster.variables |= {
        "BROKER": guarded.addresses["SASL_SSL"],
        "KAFKA__SHARDS": 1,
        "KAFKA__TLS": "true",
        "KAFKA__CA_FILE": guarded.folder / "ca.pem",
    }
    yield cluster
    cluster.close()


def login(mechanism, **password):
    return {"KAFKA__SASL_MECHANISM": mechanism, "KAFKA__USERNAME": "detector", **password}


@pytest.mark.parametrize("way", ["OAUTHBEARER", "SCRAM-SHA-512", "certificate"])
def test_every_client_logs_in_and_the_password_shows_nowhere(guarded, workers, tmp_path, way):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    workers.variables |= {
        "OAUTHBEARER": login(
            way, KAFKA__PASSWORD=PASSWORD, KAFKA__OAUTH_TOKEN_URL=guarded.provider.url
        ),
        "SCRAM-SHA-512": login(way, KAFKA__PASSWORD_FILE=tmp_path / "password"),
        "certificate": {
            "BROKER": guarded.addresses["SSL"],
            "KAFKA__CERT_FILE": guarded.folder / "client.pem",
            "KAFKA__KEY_FILE": guarded.folder / "client.key",
        },
    }[way]
    grant(guarded.kafka, workers.name)
    guarded.kafka.create(workers.prefix)
    rows = (f"{START_S + 300 * n},{100 + n % 3 + 500 * (n == 900)}\n" for n in range(1000))
    (tmp_path / "m.csv").write_text("timestamp,value\n" + "".join(rows))

    worker, shown = workers.start(), []
    for command in (
        ("publish", tmp_path / "m.csv", "--topic", workers.prefix),
        ("state", "export", "--last-checkpoint", tmp_path / "backup.zip"),
    ):
        done = cli(*command, env=workers.environment())
        assert done.returncode == 0, done.stderr
        shown += [done.stdout, done.stderr]
        workers.settle()
    wait_for(lambda: "firing" in (worker.get("/api/v1/alerts") or ""), "the report log's alert")
    shown += [worker.get(path) for path in ("/", "/metrics", "/openapi.json", "/api/v1/status")]
    worker.stop()
    secrets = [PASSWORD, *guarded.provider.issued]
    assert [text for text in (*shown, worker.log) if any(s in text for s in secrets)] == []


def test_a_topic_that_may_not_be_read_is_named_and_holds_up_no_other(guarded, workers):
    workers.settings = '[defaults]\nsilence_after = "2s"'
    closed = f"{workers.name}-closed"
    grant(guarded.kafka, workers.name)
    guarded.kafka.send(closed, [1])
    worker = workers.start(TOPICS=f"^{workers.name}-", **login("PLAIN", KAFKA__PASSWORD=PASSWORD))
    guarded.kafka.send(workers.prefix, [{"metric": "stops", "value": 1}])
    wait_for(lambda: "silence" in (worker.get("/api/v1/alerts") or ""), "a silence")
    assert f"{closed} is not watched: this login may describe the topic, but not" in worker.log
    assert worker.metric("problem_since_timestamp_seconds", subject=closed)


def test_tokens_are_renewed_without_polling_and_serve_for_backlogs(guarded, monkeypatch):
    provider = guarded.provider
    monkeypatch.setattr(provider, "lifetime_s", 3)
    settings = {
        "tls": True,
        "ca_file": guarded.folder / "ca.pem",
        "sasl_mechanism": "OAUTHBEARER",
        "username": "detector",
        "password": PASSWORD,
        "oauth_token_url": provider.url,
        "oauth_extensions": {"logicalCluster": "one"},
    }
    config = Config(broker=guarded.addresses["SASL_SSL"], kafka=settings)
    admin, issued = AdminClient(client_config(config)), len(provider.issued)
    time.sleep(3)
    wait_for(lambda: len(provider.issued) > issued, "a new token")

    async def connect():
        host, port = config.broker.split(":")
        connection = await create_conn(host, int(port), **connection_options(config))
        assert await connection.send(MetadataRequest([]))
        connection.close()

    monkeypatch.setattr(provider, "lifetime_s", 3600)
    issued = len(provider.issued)
    wait_for(lambda: len(provider.issued) > issued, "a token that lasts")
    assert admin.list_topics(timeout=60).brokers
    asyncio.run(connect())


def test_without_a_certificate_mutual_tls_is_refused_by_name(guarded, workers):
    worker = workers.start(BROKER=guarded.addresses["SSL"])
    wait_for(lambda: "Waiting for the broker" in worker.log, "the complaint")
    wait_for(lambda: "certificate" in worker.log, "the cause")
    assert worker.get("/readyz") is None


def test_a_wrong_password_and_missing_rights_are_named(workers):
    worker = workers.start(**login("SCRAM-SHA-256", KAFKA__PASSWORD="wr0ng-one"))
    assert worker.wait_exit() == 1
    assert "cannot log in to the broker" in worker.log
    assert "wr0ng-one" not in worker.log

    worker = workers.start(**login("SCRAM-SHA-256", KAFKA__PASSWORD=PASSWORD))
    assert worker.wait_exit() == 1
    assert f"--create --topic {workers.name}.values --partitions 1" in worker.log


def test_half_a_login_is_refused_without_showing_the_password():
    with pytest.raises(FieldError, match="go together") as refusal:
        validated(KafkaSettings, {"password": PASSWORD})
    assert PASSWORD not in str(refusal.value)
