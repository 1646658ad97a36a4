"""The faults that only `scripts/soak` has time for: those of three brokers, and of the input."""

import contextlib
import os
import signal
import time

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from tests.support.faults import STEPS_A_ROUND, Link, Storm
from tests.support.kafka import Cluster
from tests.support.parts import free_port, wait_for
from tests.support.traffic import PARTITIONS, START_S

PROPERTIES = (
    "message.max.bytes=262144",
    "default.replication.factor=3",
    "auto.create.topics.enable=false",
    "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "allow.everyone.if.no.acl.found=true",
    # Controllers elect a leader before any ACL is loaded, so they must log in as super users.
    "super.users=User:node",
    "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,LINK:PLAINTEXT,CONTROLLER:SASL_PLAINTEXT",
    "sasl.mechanism.controller.protocol=PLAIN",
    "listener.name.controller.sasl.enabled.mechanisms=PLAIN",
    "listener.name.controller.plain.sasl.jaas.config="
    "org.apache.kafka.common.security.plain.PlainLoginModule required"
    ' username="node" password="soak" user_node="soak";',
)
POISON = 666_666.0
WRITERS = [(kind, task) for kind in ("output", "state") for task in (0, 1, 2, "correlator")]

# Python imports this in each worker. It gives the engine a bug that one value sets off.
SITECUSTOMIZE = f"""
from stream_detector.engine.engine import Engine

def take(engine, batch, *arguments, real=Engine.take):
    outcome = real(engine, batch, *arguments)
    if {POISON} in batch.value:
        raise ZeroDivisionError("the soak's bug")
    return outcome

Engine.take = take
"""


@contextlib.contextmanager
def own_cluster(folder):
    """Three brokers with a small size limit, each with a link that is a second way to it."""
    cluster = Cluster(folder)
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(contextlib.closing(Link(free_port()))) for _ in range(3)]
        for broker, link in zip(cluster.brokers, links, strict=True):
            broker.properties = (*link.properties(broker.port), *PROPERTIES)
        yield stack.enter_context(cluster), links


class ClusterStorm(Storm):
    """A storm whose `broker` is a `Cluster`."""

    def begin(self):
        folder = self.workers.folder / "python"
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(SITECUSTOMIZE)
        paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
        os.environ["PYTHONPATH"] = os.pathsep.join(paths)
        self.workers.variables["KAFKA__CHECKPOINT_EVERY"] = "2s"
        super().begin()

    def fenced(self):
        """A former owner that comes back takes one of a task's transactional ids."""
        role = self.random.choice([f"{kind}.{task}" for kind, task in WRITERS])
        settings = {"transactional.id": f"{self.workers.name}.{role}"}
        before = self.worker.log.count("Took over")
        self._flow(rounds=1)
        Producer(self.workers.kafka.settings | settings).init_transactions(120)
        self._flow_until(lambda: self.worker.log.count("Took over") > before, "a new takeover")

    def pause(self):
        """The only worker stands still for less or more than its session."""
        self.traffic.send(STEPS_A_ROUND)
        time.sleep(self.random.uniform(0, 0.3))
        self.worker.process.send_signal(signal.SIGSTOP)
        self._flow(rounds=1)
        time.sleep(self.random.uniform(1, 6))
        self.worker.process.send_signal(signal.SIGCONT)

    def restart_a_broker(self):
        self._without_a_broker(self.random.choice(self.broker.brokers), "stop", "start")

    def kill_the_coordinator(self):
        group = self._ask_about_group("describe_consumer_groups", self.workers.name)
        self._without_a_broker(self.broker.brokers[group.coordinator.id - 1], "kill", "start")

    def freeze_a_broker(self):
        self._without_a_broker(self.random.choice(self.broker.brokers), "freeze", "resume")

    def kill_all_brokers(self):
        self._flow()
        self.broker.stop()
        wait_for(lambda: self.worker.metric("broker_up") == 0, "the worker to miss the brokers")
        self.broker.start()
        self._wait_for_replicas()
        self._flow()

    def open_transaction(self):
        """A producer blocks one input partition. The other topics must be judged meanwhile."""
        settings = self.workers.kafka.settings | {"transaction.timeout.ms": 600_000}
        producer = Producer(settings | {"transactional.id": "blocker"})
        producer.init_transactions(120)
        producer.begin_transaction()
        metric = self.random.choice(list(PARTITIONS))
        partition = self.random.randrange(PARTITIONS[metric])
        producer.produce(f"{self.workers.prefix}.{metric}", b"aborted", partition=partition)
        producer.flush(120)
        self._flow_past(metric)
        producer.abort_transaction(120)

    def unreadable_topic(self):
        """The right to read one input is withdrawn for a while."""
        admin, metric = self.workers.kafka.admin, self.random.choice(list(PARTITIONS))
        topic = (ResourceType.TOPIC, f"{self.workers.prefix}.{metric}", ResourcePatternType.LITERAL)
        right = (*topic, "User:*", "*", AclOperation.WRITE, AclPermissionType.ALLOW)
        for answer in admin.create_acls([AclBinding(*right)]).values():
            answer.result()
        self._flow_past(metric)
        wait_for(lambda: self._has_problem_with(topic[1]), "the topic to be named")
        for answer in admin.delete_acls([AclBindingFilter(*right)]).values():
            answer.result()
        wait_for(lambda: not self._has_problem_with(topic[1]), "the topic to be read again")

    def expired_offsets(self):
        """Kafka forgets the offsets while the worker is stopped, as it does after a week."""
        self._flow()
        self.worker.stop()
        group = f"{self.workers.name}.progress"
        self._ask_about_group("delete_consumer_groups", group)
        self._go_on()

    def backlog(self):
        """Far more than one record of the log can hold."""
        self._kill()
        self.traffic.send(20 * STEPS_A_ROUND)
        self.traffic.send_duplicates(10_000)
        self._go_on()

    def own_topic_deleted(self):
        self._flow()
        self.workers.kafka.delete(f"{self.workers.name}.submitted")
        assert self.worker.wait_exit() == 1
        assert "was deleted" in self.worker.log
        self._go_on()

    def engine_exception(self):
        """One value of a series of its own makes the engine raise, in the midst of others."""
        labels = {"host": f"poison-{self.traffic.steps}"}
        value = {"metric": "orders", "labels": labels, "timestamp": START_S, "value": POISON}
        self._flow(rounds=1)
        self.workers.kafka.send(f"{self.workers.prefix}.orders", [value])
        self.traffic.failed.append(labels)
        self._flow()
        wait_for(lambda: self._has_problem_with(labels["host"]), "the series to be named")

    def _has_problem_with(self, subject):
        lines = wait_for(lambda: self.worker.get("/metrics"), "/metrics").splitlines()
        return any(
            line.startswith("stream_detector_problem_") and subject in line for line in lines
        )

    def _flow_past(self, blocked):
        """Send values, and wait until at least those of the other metrics are judged."""
        before, sent = self.worker.metric("values_total"), self.traffic.values
        self._flow()
        share = (len(PARTITIONS) - 1) / len(PARTITIONS)
        others = (self.traffic.values - sent) * share - 1
        wait_for(
            lambda: self.worker.metric("values_total") >= before + others, f"all but {blocked}"
        )

    def _ask_about_group(self, request, group):
        """A new client asks, since an old one may wait for a coordinator that has moved."""
        admin = AdminClient(self.workers.kafka.settings)
        return getattr(admin, request)([group])[group].result()

    def _without_a_broker(self, broker, take_away, bring_back):
        """The worker must catch up on two brokers."""
        self._flow(rounds=1)
        getattr(broker, take_away)()
        began = time.monotonic()
        self._flow(rounds=1)
        self.workers.settle()
        print(f" (caught up {time.monotonic() - began:.0f} s after the {take_away})", end="")
        getattr(broker, bring_back)()
        self._flow(rounds=1)
        self._wait_for_replicas()

    def _wait_for_replicas(self):
        def in_sync():
            time.sleep(0.5)
            with contextlib.suppress(KafkaException):
                topics = self.workers.kafka.admin.list_topics(timeout=10).topics.values()
                return all(len(p.isrs) == 3 for topic in topics for p in topic.partitions.values())

        wait_for(in_sync, "all replicas to be in sync", 240)


# How often each fault comes in one round. The slow ones are the rare ones.
FAULTS = {
    ClusterStorm.kill: 26,
    ClusterStorm.kill_long_after_a_checkpoint: 3,
    ClusterStorm.empty_disk: 8,
    ClusterStorm.stale_disk: 2,
    ClusterStorm.corrupt_disk: 3,
    ClusterStorm.full_disk: 3,
    ClusterStorm.compacted_changelog: 2,
    ClusterStorm.join_and_leave: 4,
    ClusterStorm.freeze: 3,
    ClusterStorm.cut_off: 2,
    ClusterStorm.fenced: 46,
    ClusterStorm.pause: 26,
    ClusterStorm.restart_a_broker: 2,
    ClusterStorm.kill_the_coordinator: 2,
    ClusterStorm.freeze_a_broker: 2,
    ClusterStorm.kill_all_brokers: 1,
    ClusterStorm.open_transaction: 36,
    ClusterStorm.unreadable_topic: 9,
    ClusterStorm.expired_offsets: 3,
    ClusterStorm.backlog: 2,
    ClusterStorm.own_topic_deleted: 2,
    ClusterStorm.engine_exception: 13,
}
