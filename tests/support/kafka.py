"""Apache Kafka for tests: one broker a session, and plain ways to write and read it.

STREAM_DETECTOR_TEST_BROKER names a running broker to use instead of starting one.
"""

import json
import os
import signal
import socket
import subprocess
import uuid
from pathlib import Path

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.parts import free_port, program, wait_for

SCRIPT = Path(__file__).parents[2] / "scripts" / "kafka"


class Kafka:
    """A client's view of a broker at `address`."""

    def __init__(self, address, **security):
        self.address = address
        self.settings = {"bootstrap.servers": address, "log_level": 0, **security}
        self.admin = AdminClient(self.settings)
        self._connect()

    def _connect(self):
        # A new partition can refuse the first batch and take the second, which loses the first.
        own = {"enable.idempotence": True, "max.in.flight": 1}
        # By default it would wait a minute for a frozen broker.
        own |= {"socket.timeout.ms": 10_000, "request.timeout.ms": 10_000}
        self.producer = Producer(self.settings | own)

    def create(self, topic, partitions=1, **settings):
        config = {key.replace("_", "."): str(value) for key, value in settings.items()}
        self.admin.create_topics([NewTopic(topic, partitions, config=config)])[topic].result()
        wait_for(lambda: self.partitions(topic), f"the topic {topic}")

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        wait_for(lambda: not self.partitions(topic), f"the topic {topic} to go")
        self._connect()  # a producer remembers the topics that it has used

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=60).topics.get(topic)
        return sorted(found.partitions) if found else []

    def send(self, topic, values, partition=None):
        """Write bytes as they are and anything else as JSON. `partition` maps an index to one."""
        producer = self.producer
        errors = []
        for index, value in enumerate(values):
            payload = value if isinstance(value, bytes | None) else json.dumps(value).encode()
            place = {"partition": partition(index)} if partition else {}
            producer.produce(topic, payload, on_delivery=lambda e, _: errors.append(e), **place)
            if index % 50_000 == 49_999:
                producer.flush(120)
        assert producer.flush(120) == 0
        assert not any(errors)

    def records(self, topic, isolation="read_committed"):
        """All that the topic holds now, partition by partition."""
        unread = set(self.partitions(topic))
        options = {"group.id": "tests", "enable.auto.commit": False, "enable.partition.eof": True}
        options |= {"isolation.level": isolation, "fetch.wait.max.ms": 10}
        consumer = Consumer({**self.settings, **options})
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        records = []
        while unread:
            for record in consumer.consume(10_000, 0.05):
                if not record.error():
                    records.append(record)
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    unread.discard(record.partition())
        consumer.close()
        return sorted(records, key=lambda record: (record.partition(), record.offset()))

    def read(self, topic):
        """The JSON messages that the topic holds now."""
        return [json.loads(record.value()) for record in self.records(topic)]


class Broker:
    """A broker of a test's own, which keeps its data when it is stopped and started again."""

    def __init__(self, folder, *properties, port=None):
        program("java")
        program("mvn")
        self.folder, self.properties, self.port = Path(folder), properties, port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.ports, self.variables = str(self.port), {}

    def start(self):
        self.launch()
        self.wait_ready()

    def launch(self):
        with (self.folder / "kafka.log").open("ab") as log:
            self.process = subprocess.Popen(
                [SCRIPT, self.ports, *self.properties],
                env={**os.environ, "KAFKA_DATA_DIR": str(self.folder / "data"), **self.variables},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def wait_ready(self):
        wait_for(self._answers, "Apache Kafka to start", 280)
        Kafka(self.address).admin.list_topics(timeout=120)

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "kafka.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGTERM)
        self.process.wait()

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def freeze(self):
        os.killpg(self.process.pid, signal.SIGSTOP)

    def resume(self):
        os.killpg(self.process.pid, signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Cluster:
    """Several `brokers`, each of which can be stopped, killed or frozen alone. Ids start at 1."""

    def __init__(self, folder, *properties, size=3):
        self.brokers = []
        for node in range(1, size + 1):
            (Path(folder) / f"broker-{node}").mkdir(parents=True, exist_ok=True)
            self.brokers.append(Broker(Path(folder) / f"broker-{node}", *properties))
        self.address = ",".join(broker.address for broker in self.brokers)
        controllers = ",".join(str(free_port()) for _ in self.brokers)
        for node, broker in enumerate(self.brokers, 1):
            broker.ports = ",".join(str(other.port) for other in self.brokers)
            broker.variables = {"KAFKA_NODE": str(node), "KAFKA_CONTROLLER_PORTS": controllers}

    def start(self):
        """Start all brokers together, since none is ready without a quorum."""
        for broker in self.brokers:
            broker.launch()
        for broker in self.brokers:
            broker.wait_ready()
        admin, size = Kafka(self.address).admin, len(self.brokers)
        wait_for(lambda: len(admin.list_topics(timeout=60).brokers) == size, "all brokers")

    def stop(self):
        """Kill all brokers: the last would wait minutes for a quorum to let it stop."""
        for broker in self.brokers:
            broker.kill()

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The session's broker. Keep to topics that start with `name`."""
    if address := os.environ.get("STREAM_DETECTOR_TEST_BROKER"):
        yield Kafka(address)
    else:
        with Broker(tmp_path_factory.mktemp("kafka")) as broker:
            yield Kafka(broker.address)


@pytest.fixture
def name():
    """A NAME, and a prefix for topics, that no other test has."""
    return f"t{uuid.uuid4().hex[:10]}"
