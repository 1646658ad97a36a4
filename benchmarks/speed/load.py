"""The load: many series that each report once a minute, one keyed JSON value a record."""

import math
import time

import numpy as np
from confluent_kafka import Producer

STEP_MS = 60_000
SPIKE_EVERY = 500
SENDS_A_SECOND = 100


class Load:
    """Round after round, a value of every series: its own level, a daily wave and 2% of noise."""

    def __init__(self, series):
        self.series = series
        self.rounds_sent = 0
        # In the past, so that the pauses between the benchmark's parts are not silences.
        self._start_ms = (int(time.time()) // 60 - 3 * 24 * 60) * STEP_MS
        self._random = np.random.default_rng(1)
        self._levels = self._random.lognormal(5, 1, series)
        self.keys = [b"%d" % n for n in range(series)]
        self._heads = [
            b'{"metric":"service_metric_%d","labels":{"host":"host-%d","region":"region-%d"},'
            b'"timestamp":' % (n % 100, n // 100, n // 100 % 5)
            for n in range(series)
        ]

    @staticmethod
    def number_of(message):
        """Which series a message is about."""
        host = int(message["labels"]["host"].removeprefix("host-"))
        return host * 100 + int(message["metric"].removeprefix("service_metric_"))

    def next_values(self):
        """The next round's time and values."""
        time_ms = self._start_ms + self.rounds_sent * STEP_MS
        self.rounds_sent += 1
        wave = 1 + 0.3 * math.sin(2 * math.pi * self.rounds_sent / 1440)
        return time_ms, self._levels * wave * self._random.normal(1, 0.02, self.series)

    def records(self, time_ms, values, part=slice(None)):
        tail = b'%%b%d,"value":%%.3f}' % time_ms
        return [tail % pair for pair in zip(self._heads[part], values[part].tolist(), strict=True)]


class Sender:
    """Sends a load to one topic, and counts the bytes of its records."""

    def __init__(self, broker, topic, load):
        self.topic, self.load, self.bytes_sent = topic, load, 0
        self._producer = Producer(
            {
                "bootstrap.servers": broker,
                "enable.idempotence": True,
                "log_level": 0,
                "queue.buffering.max.messages": max(2 * load.series, 100_000),
                "delivery.report.only.error": True,
            }
        )

    @property
    def values_sent(self):
        return self.load.rounds_sent * self.load.series

    def send_rounds(self, rounds):
        for _ in range(rounds):
            self.send(self.load.keys, self.load.records(*self.load.next_values()))
            self.flush()

    def send_live(self, rate, seconds):
        """Send whole rounds at a steady rate. Gives the time due of each spike (series, time)."""
        load, spikes, size = self.load, {}, rate // SENDS_A_SECOND
        due = time.monotonic()
        for _ in range(math.ceil(rate * seconds / load.series)):
            time_ms, values = load.next_values()
            offset = load.rounds_sent % SPIKE_EVERY
            values[offset::SPIKE_EVERY] *= 10
            for first in range(0, load.series, size):
                last = min(first + size, load.series)
                records = load.records(time_ms, values, slice(first, last))
                due += (last - first) / rate
                time.sleep(max(0, due - time.monotonic()))
                self.send(load.keys[first:last], records)
                spiked = range(first + (offset - first) % SPIKE_EVERY, last, SPIKE_EVERY)
                spikes.update(((number, time_ms), due) for number in spiked)
        self.flush()
        return spikes

    def send(self, keys, records):
        produce, topic = self._producer.produce, self.topic
        for key, record in zip(keys, records, strict=True):
            produce(topic, record, key)
        self._producer.poll(0)
        self.bytes_sent += sum(map(len, records))

    def flush(self):
        if self._producer.flush(120):
            raise TimeoutError("Kafka did not take the load")
