"""One worker on Apache Kafka: throughput, memory, changelog, latency and recovery."""

import statistics
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import orjson
import psutil
from confluent_kafka import OFFSET_END, Consumer, ConsumerGroupTopicPartitions, TopicPartition

from benchmarks.speed.load import Load, Sender
from stream_detector.core.times import parse_time
from tests.support.worker import Workers

PARTITIONS = 6
# A shard is checkpointed once it has taken 120 values a series. A throughput run includes one such
# checkpoint, and the crash comes just before the next, when there is the most to replay.
THROUGHPUT_ROUNDS = 125
CRASH_ROUNDS = 238
WARM_ROUNDS = 40
# A worker that uses less has no backlog left in any stage.
IDLE_CORES = 0.4
LIVE_RATES = (5000, 20_000)
# A new broker is slow at small transactions until Java has compiled the code for them.
BROKER_WARM_UP_S = 80


class Bench:
    """The parts share one topic, and each goes on with the last one's worker. They yield rows."""

    def __init__(self, kafka, folder, series, live_seconds):
        self.kafka, self.folder, self.live_seconds = kafka, folder, live_seconds
        kafka.create(topic := "speed-in", PARTITIONS)
        self.sender = Sender(kafka.address, topic, Load(series))
        self.workers = self.worker = None
        self._compile()

    def throughput(self, runs, quix_python):
        """The bare loop runs before and after each worker, which is held against their mean."""
        self._send_up_to(THROUGHPUT_ROUNDS)
        figures, bare = defaultdict(list), [self._peer_rate("bare", sys.executable)]
        for run in range(runs):
            began = time.monotonic()
            self._start_anew(f"speed{run}")
            worker = self._catch_up()
            wall_s, cpu_s = time.monotonic() - began, cpu_seconds(worker)
            values = worker.metric("values_total")
            assert values == self.sender.values_sent
            bare.append(self._peer_rate("bare", sys.executable))
            share = values / cpu_s / statistics.mean(bare[-2:])
            changelog = worker.metric("changelog_bytes_total") / self.sender.bytes_sent
            figures["worker, as a share of the bare loop", "{:.0%}"].append(share)
            figures["worker, values a CPU-second", "{:,.0f}"].append(round(values / cpu_s, -3))
            figures["worker, values a second", "{:,.0f}"].append(round(values / wall_s, -3))
            figures["peak resident memory, MiB", "{:,.0f}"].append(peak_mib(worker))
            figures["shard checkpoints", "{:.0f}"].append(worker.metric("checkpoints_total"))
            figures["changelog bytes for each input byte", "{:.2f}"].append(changelog)
        figures["bare loop, values a CPU-second", "{:,.0f}"] = [round(rate, -3) for rate in bare]
        if quix_python:
            quix = round(self._peer_rate("quix", quix_python), -2)
            figures["Quix Streams (one run), values a CPU-second", "{:,.0f}"].append(quix)
        for (name, form), all_runs in figures.items():
            yield name, *(form.format(pick(all_runs)) for pick in (statistics.median, min, max))

    def latency(self):
        self._send_up_to(WARM_ROUNDS)
        self._catch_up()
        self.sender.send_live(LIVE_RATES[0], BROKER_WARM_UP_S)
        for rate in LIVE_RATES:
            delays_ms, busy, _ = self._time_anomalies(rate)
            percentiles = (f"{np.percentile(delays_ms, p):,.0f} ms" for p in (50, 99, 100))
            yield f"{rate:,} values a second", *percentiles, len(delays_ms), f"{busy:.0%} of a core"

    def recovery(self):
        self._send_up_to(CRASH_ROUNDS)
        crashed = self._catch_up()
        yield "peak resident memory before the crash", f"{peak_mib(crashed):,.0f} MiB"
        yield "changelog to read", f"{crashed.metric('changelog_bytes_total') / 2**20:,.0f} MiB"
        crashed.kill()
        began = time.monotonic()
        self.worker = self.workers.start("empty").wait_ready()
        yield "from `kill -9` to ready, on an empty disk", f"{time.monotonic() - began:.0f} s"
        yield "values replayed", f"{self.worker.metric('values_total'):,.0f}"
        yield "peak resident memory in recovery", f"{peak_mib(self.worker):,.0f} MiB"
        delays_ms, _, checkpoints = self._time_anomalies(LIVE_RATES[-1])
        yield (
            f"p99 at {LIVE_RATES[-1]:,} values a second, with checkpoints ({checkpoints:.0f})",
            f"{np.percentile(delays_ms, 99):,.0f} ms",
        )

    def close(self):
        if self.worker:
            self.worker.kill()

    def _compile(self):
        """Let a worker fill the cache of compiled code, as any earlier run would have."""
        workers = Workers(self.kafka, "compile", self.folder)
        self.kafka.create(workers.prefix, 2)
        Sender(self.kafka.address, workers.prefix, Load(100)).send_rounds(THROUGHPUT_ROUNDS)
        worker = workers.start()
        workers.settle()
        worker.stop()

    def _peer_rate(self, peer, python):
        sender, script = self.sender, Path(__file__).with_name("peers.py")
        arguments = peer, self.kafka.address, sender.topic, sender.load.series, sender.values_sent
        return float(subprocess.check_output([python, "-Wignore", script, *map(str, arguments)]))

    def _send_up_to(self, rounds):
        self.sender.send_rounds(rounds - self.sender.load.rounds_sent)

    def _start_anew(self, name):
        self.close()
        self.workers = Workers(self.kafka, name, self.folder)
        self.workers.variables = {"TOPICS": f"^{self.sender.topic}$"}
        self.worker = self.workers.start()

    def _catch_up(self):
        """Wait for the backlog and its checkpoints. A scrape costs CPU, so Kafka is asked first."""
        if not self.worker:
            self._start_anew("speed")
        moment, written = time.time(), None
        while self._unrouted():
            assert self.worker.process.poll() is None, self.worker.log
            time.sleep(0.5)
        while self.worker.metric("caught_up_timestamp_seconds") < moment:
            time.sleep(1)
        while written != (written := self.worker.metric("changelog_bytes_total")):
            while self._cores_used(seconds=2) > IDLE_CORES:
                pass
        return self.worker

    def _cores_used(self, seconds):
        before_s = cpu_seconds(self.worker)
        time.sleep(seconds)
        return (cpu_seconds(self.worker) - before_s) / seconds

    def _unrouted(self):
        group = ConsumerGroupTopicPartitions(f"{self.workers.name}.progress")
        [answer] = self.kafka.admin.list_consumer_group_offsets([group]).values()
        offsets = answer.result().topic_partitions
        routed = sum(at.offset for at in offsets if at.topic == self.sender.topic)
        return self.sender.values_sent - routed

    def _time_anomalies(self, rate):
        """Each spike's delay in ms, the worker's share of a core, and its checkpoints meanwhile."""
        worker = self._catch_up()
        with Listener(self.kafka, f"{self.workers.name}.anomalies") as arrivals:
            checkpoints, cpu_s = worker.metric("checkpoints_total"), cpu_seconds(worker)
            began = time.monotonic()
            spikes = self.sender.send_live(rate, self.live_seconds)
            busy = (cpu_seconds(worker) - cpu_s) / (time.monotonic() - began)
            checkpoints = worker.metric("checkpoints_total") - checkpoints
            self._catch_up()
        found = spikes.keys() & arrivals.keys()
        assert len(found) >= 0.99 * len(spikes), f"{len(found)} of {len(spikes)} spikes were found"
        return [1000 * (arrivals[spike] - spikes[spike]) for spike in found], busy, checkpoints


class Listener:
    """Notes when each anomaly can first be read, by its (series, time)."""

    def __init__(self, kafka, topic):
        settings = {"group.id": "listener", "enable.auto.commit": False, "fetch.wait.max.ms": 100}
        self._consumer = Consumer(kafka.settings | settings)
        self._consumer.assign(
            [TopicPartition(topic, n, OFFSET_END) for n in kafka.partitions(topic)]
        )
        self._arrivals, self._stop = {}, threading.Event()
        self._thread = threading.Thread(target=self._listen)

    def __enter__(self):
        self._thread.start()
        time.sleep(2)  # The consumer has to find the partitions' ends.
        return self._arrivals

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._consumer.close()

    def _listen(self):
        while (record := self._consumer.poll(0.5)) is not None or not self._stop.is_set():
            if record is not None and not record.error():
                now, message = time.monotonic(), orjson.loads(record.value())
                self._arrivals[Load.number_of(message), parse_time(message["timestamp"])] = now


def cpu_seconds(worker):
    """User and system time of all its threads and children."""
    return sum(psutil.Process(worker.process.pid).cpu_times()[:4])


def peak_mib(worker):
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024
