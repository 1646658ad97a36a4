"""Faults to put workers through while traffic flows. Tests and `scripts/soak` share them."""

import contextlib
import random
import resource
import shutil
import signal
import socket
import threading
import time

from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.support.kafka import Broker, Kafka
from tests.support.parts import free_port, wait_for
from tests.support.traffic import Traffic
from tests.support.worker import Workers

STEPS_A_ROUND = 12


class Link:
    """A TCP relay on loopback that can be cut."""

    def __init__(self, to_port):
        self.to_port, self.up, self.sockets = to_port, True, []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def properties(self, port):
        """For a broker on `port` that compacts eagerly, and that this link leads to as well."""
        return (
            f"listeners=PLAINTEXT://127.0.0.1:{port},LINK://127.0.0.1:{self.to_port},"
            "CONTROLLER://127.0.0.1:CONTROLLER_PORT",
            f"advertised.listeners=PLAINTEXT://127.0.0.1:{port},LINK://{self.address}",
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,LINK:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "log.cleaner.backoff.ms=1000",
        )

    def cut(self):
        self.up = False
        while self.sockets:
            with contextlib.suppress(OSError):
                self.sockets.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut()
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = self.listener.accept()[0], socket.socket()
                self.sockets += [near, far]
                if not self.up or far.connect_ex(("127.0.0.1", self.to_port)):
                    near.close()
                    far.close()
                    continue
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with contextlib.suppress(OSError), source:
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def own_broker(folder):
    """A broker that compacts eagerly, and a link that is a second way to it."""
    port, link = free_port(), Link(free_port())
    with contextlib.closing(link), Broker(folder, *link.properties(port), port=port) as broker:
        yield broker, [link]


class Storm:
    """Each fault starts with one worker at work, and leaves one."""

    def __init__(self, workers, seed, broker=None, links=()):
        self.workers, self.broker, self.links = workers, broker, links
        self.random = random.Random(seed)
        self.traffic = Traffic(workers, seed)
        # Checkpoints are under way much of the time, so that faults land in them.
        workers.variables |= {"KAFKA__SHARDS": 3, "KAFKA__CHECKPOINT_EVERY": "700ms"}
        self.disk = self.disks = 0

    @classmethod
    def on(cls, broker, links, name, folder, seed):
        return cls(Workers(Kafka(broker.address), name, folder), seed, broker, links)

    def begin(self):
        self.traffic.send(400)
        self.worker = self._start().wait_ready()

    def end(self):
        """All outputs and all states must be those of an undisturbed run."""
        self._flow()
        self.workers.settle()
        self.worker.stop()
        self.traffic.check_state()
        self.traffic.check_outputs()

    def kill(self):
        self._kill()
        self._go_on()

    def kill_long_after_a_checkpoint(self):
        self._kill()
        self.worker = self._start(KAFKA__CHECKPOINT_EVERY="1h").wait_ready()
        self.traffic.send(10 * STEPS_A_ROUND)
        self.workers.settle()
        self.kill()

    def empty_disk(self):
        self._kill()
        self._change_disk()
        self._go_on()

    def stale_disk(self):
        self._flow()
        self.worker.stop()
        stale = self.disk
        self._change_disk()
        self._go_on()
        self._flow_until_checkpoints()
        self._kill()
        self.disk = stale
        self._go_on()

    def corrupt_disk(self):
        self._flow()
        self.worker.stop()
        files = [f for f in self._disk_path().rglob("*") if f.suffix in (".sst", ".blob")]
        assert files
        for file in files:
            data = bytearray(file.read_bytes())
            for _ in range(50):
                data[self.random.randrange(len(data))] ^= 0xFF
            file.write_bytes(data)
        self._go_on()
        assert "Rebuilding the local copy" in self.worker.log

    def full_disk(self):
        """No file can grow past 4 KiB. The worker may fail, as long as nothing is lost."""
        resource.prlimit(self.worker.process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
        self._flow(rounds=10)
        self.worker.process.terminate()
        self.worker.wait_exit()
        self._go_on()

    def compacted_changelog(self):
        kafka, topic = self.workers.kafka, f"{self.workers.name}.state"
        eager = {"segment.ms": 500, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 0}
        entries = [
            ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
            for key, value in eager.items()
        ]
        change = ConfigResource("topic", topic, incremental_configs=entries)
        kafka.admin.incremental_alter_configs([change])[change].result()
        self._flow_until_checkpoints()
        markers = {
            (r.partition(), r.offset()) for r in kafka.records(topic) if r.key() == b"marker"
        }

        def compacted():
            self._flow(rounds=1)
            return markers.isdisjoint((r.partition(), r.offset()) for r in kafka.records(topic))

        wait_for(compacted, "the changelog to be compacted")
        self.empty_disk()

    def join_and_leave(self):
        first = self.worker
        self._join()
        self._flow()
        first.stop()
        self._flow_until_owner_of_all()

    def freeze(self):
        frozen = self.worker
        self._join()
        self._flow()
        frozen.process.send_signal(signal.SIGSTOP)
        self._flow_until_owner_of_all()
        self._flow_until_checkpoints()
        frozen.process.send_signal(signal.SIGCONT)
        self._flow_until_shared(frozen)
        frozen.stop()

    def cut_off(self):
        far = self._start(disk="far", BROKER=",".join(link.address for link in self.links))
        self._flow_until_shared(far)
        self._flow()
        for link in self.links:
            link.cut()
        self._flow_until_owner_of_all()
        self._flow_until_checkpoints()
        for link in self.links:
            link.up = True
        self._flow_until_shared(far)
        far.stop()

    def restart_broker(self):
        self._flow()
        self.broker.stop()
        wait_for(lambda: self.worker.metric("broker_up") == 0, "the worker to miss the broker")
        assert "Waiting for the broker" in self.worker.log
        self.broker.start()
        self._flow()
        self.workers.settle()

    def _disk_path(self):
        return self.workers.folder / f"disk{self.disk}"

    def _change_disk(self):
        self.disk = self.disks = self.disks + 1
        shutil.rmtree(self._disk_path(), ignore_errors=True)

    def _start(self, disk=None, **variables):
        return self.workers.start(disk or self._disk_path().name, **variables)

    def _go_on(self):
        self.worker = self._start()
        self.traffic.send(STEPS_A_ROUND)
        self.worker.wait_ready()

    def _join(self):
        other = self.worker
        self._change_disk()
        self.worker = self._start()
        self._flow_until_shared(other)

    def _kill(self):
        """At a random moment while values are routed, judged and checkpointed."""
        timer = threading.Timer(self.random.uniform(0.05, 1.0), self.worker.kill)
        timer.start()
        while timer.is_alive():
            self._flow(rounds=1)

    def _flow(self, rounds=3):
        for _ in range(rounds):
            self.traffic.send(STEPS_A_ROUND)
            time.sleep(self.random.uniform(0, 0.1))

    def _flow_until(self, condition, what):
        wait_for(lambda: self.traffic.send(2) or condition(), what, 240)

    def _flow_until_shared(self, other):
        def shared():
            owned = [worker.metric("owned_shards") for worker in (self.worker, other)]
            return min(owned) > 0 and sum(owned) == 3

        self._flow_until(shared, "two workers to share the shards")

    def _flow_until_owner_of_all(self):
        self._flow_until(lambda: self.worker.metric("owned_shards") == 3, "a takeover")

    def _flow_until_checkpoints(self):
        before = self.worker.metric("checkpoints_total")
        self._flow_until(
            lambda: self.worker.metric("checkpoints_total") > before + 3, "checkpoints"
        )
