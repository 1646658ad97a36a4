"""One worker on Apache Kafka: throughput, memory, changelog, recovery and latency."""

import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import orjson
import psutil
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from benchmarks.speed.load import Load, Sender
from stream_detector.core.times import parse_time
from tests.support.worker import Workers

PARTITIONS = 6
# A shard is checkpointed once it has taken 120 values a series. The first run includes one such
# checkpoint, and the crash comes just before the next, when there is the most to replay.
THROUGHPUT_ROUNDS = 125
CRASH_ROUNDS = 235
WARM_ROUNDS = 40
LIVE_RATE = 20_000
LIVE_CHECKPOINT_EVERY = "20s"
SLICE = 200
SPIKE_EVERY = 500


class Bench:
    """The parts share one topic and one worker's state, and yield (name, figure, unit)."""

    def __init__(self, kafka, folder, series):
        self.kafka, self.series = kafka, series
        self.workers = Workers(kafka, "speed", folder)
        self.workers.variables = {}
        kafka.create(self.workers.prefix, PARTITIONS)
        self.sender = Sender(kafka.address, self.workers.prefix, Load(series))
        self.worker = None
        self.rates = {}

    def peers(self, quix_python):
        self._send_up_to(THROUGHPUT_ROUNDS)
        for peer, python in (("bare", sys.executable), ("quix", quix_python)):
            arguments = [
                self.kafka.address,
                self.sender.topic,
                self.series,
                self.sender.values_sent,
            ]
            command = [
                python,
                "-Wignore",
                Path(__file__).with_name("peers.py"),
                peer,
                *map(str, arguments),
            ]
            self.rates[peer] = float(subprocess.check_output(command))
        yield "bare consume-and-parse loop", self.rates["bare"], "values a CPU-second"
        yield "Quix Streams, one Holt-Winters a key", self.rates["quix"], "values a CPU-second"

    def throughput(self):
        self._send_up_to(THROUGHPUT_ROUNDS)
        began = time.monotonic()
        self._catch_up()
        values, wall_s = self.worker.metric("values_total"), time.monotonic() - began
        assert values == self.sender.values_sent
        rate = values / cpu_seconds(self.worker)
        yield "worker, from its start", rate, "values a CPU-second"
        yield "worker, by the wall clock", values / wall_s, "values a second"
        if self.rates:
            yield "worker against the bare loop", 100 * rate / self.rates["bare"], "%"
            yield "worker against Quix Streams", rate / self.rates["quix"], "times"
        yield "shard checkpoints in that run", self.worker.metric("checkpoints_total"), ""
        yield "peak resident memory", peak_mib(self.worker), "MiB"
        written = self.worker.metric("changelog_bytes_total")
        yield "changelog for each input byte", written / self.sender.bytes_sent, "bytes"

    def recovery(self):
        self._send_up_to(CRASH_ROUNDS)
        self._catch_up()
        yield "peak resident memory before the crash", peak_mib(self.worker), "MiB"
        yield "changelog to read", self.worker.metric("changelog_bytes_total") / 2**20, "MiB"
        self.worker.kill()
        began = time.monotonic()
        self.worker = self.workers.start("empty", KAFKA__CHECKPOINT_EVERY=LIVE_CHECKPOINT_EVERY)
        self.worker.wait_ready()
        yield "kill -9 to ready, on an empty disk", time.monotonic() - began, "s"
        yield "values replayed", self.worker.metric("values_total"), ""
        yield "peak resident memory in recovery", peak_mib(self.worker), "MiB"

    def latency(self, seconds):
        self._send_up_to(WARM_ROUNDS)
        if len(self.workers.started) < 2:  # else it is the recovered one, which saves often
            if self.worker:
                self.worker.stop()
            self.worker = self.workers.start(KAFKA__CHECKPOINT_EVERY=LIVE_CHECKPOINT_EVERY)
        self._catch_up()
        checkpoints, cpu_s = self.worker.metric("checkpoints_total"), cpu_seconds(self.worker)
        with Listener(self.kafka, f"{self.workers.name}.anomalies") as heard:
            spikes = self._send_live(seconds)
            busy = (cpu_seconds(self.worker) - cpu_s) / seconds
            checkpoints = self.worker.metric("checkpoints_total") - checkpoints
            self._catch_up()
        delays_ms = [1000 * (heard[spike] - due) for spike, due in spikes.items()]
        for name, percent in (("median", 50), ("p99", 99), ("worst", 100)):
            yield f"value to anomaly message, {name}", np.percentile(delays_ms, percent), "ms"
        yield "anomalies timed", len(delays_ms), ""
        yield "shard checkpoints meanwhile", checkpoints, ""
        yield f"worker's CPU at {LIVE_RATE:,} values a second", 100 * busy, "% of a core"
        yield "peak resident memory of that worker", peak_mib(self.worker), "MiB"

    def close(self):
        for worker in self.workers.started:
            worker.kill()

    def _send_up_to(self, rounds):
        self.sender.send_rounds(rounds - self.sender.load.rounds_sent)

    def _catch_up(self):
        """Asks once a second, since the answers are paid for with the worker's CPU."""
        self.worker = self.worker or self.workers.start()
        moment = time.time()
        while self.worker.metric("caught_up_timestamp_seconds") < moment:
            time.sleep(1)

    def _send_live(self, seconds):
        """Send at a steady rate. Gives each spike's (series, time) and when it was due to leave."""
        load, spikes = self.sender.load, {}
        due = time.monotonic()
        end = due + seconds
        while due < end:
            time_ms, values = load.next_values()
            offset = load.rounds_sent % SPIKE_EVERY
            values[offset::SPIKE_EVERY] *= 10
            for first in range(0, self.series, SLICE):
                last = min(first + SLICE, self.series)
                records = load.records(time_ms, values, slice(first, last))
                due += (last - first) / LIVE_RATE
                time.sleep(max(0, due - time.monotonic()))
                self.sender.send(load.keys[first:last], records)
                spiked = (n for n in range(first, last) if n % SPIKE_EVERY == offset)
                spikes.update(((n, time_ms), due) for n in spiked)
        self.sender.flush()
        return spikes


class Listener:
    """Notes when each anomaly can first be read, by its (series, time)."""

    def __init__(self, kafka, topic):
        settings = {"group.id": "listener", "enable.auto.commit": False, "fetch.wait.max.ms": 100}
        self._consumer = Consumer(kafka.settings | settings)
        self._consumer.assign(
            [TopicPartition(topic, n, OFFSET_END) for n in kafka.partitions(topic)]
        )
        self._heard, self._stop = {}, threading.Event()
        self._thread = threading.Thread(target=self._listen)

    def __enter__(self):
        self._thread.start()
        time.sleep(2)  # for the consumer to find the partitions' ends
        return self._heard

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._consumer.close()

    def _listen(self):
        while (record := self._consumer.poll(0.5)) is not None or not self._stop.is_set():
            if record is not None and not record.error():
                now, message = time.monotonic(), orjson.loads(record.value())
                self._heard[Load.number_of(message), parse_time(message["timestamp"])] = now


def cpu_seconds(worker):
    """User and system time of all its threads and children."""
    return sum(psutil.Process(worker.process.pid).cpu_times()[:4])


def peak_mib(worker):
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024
