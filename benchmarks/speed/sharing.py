"""One hot topic, whose partitions are spread over more and more workers and shards."""

from benchmarks.speed.load import Load, Sender
from tests.support.parts import wait_for
from tests.support.worker import Workers

CASES = ((1, 2), (2, 4), (4, 8))
PARTITIONS = 8
SERIES = RATE = 4000
SECONDS = 6


def sharing(kafka, folder):
    for count, shards in CASES:
        workers = Workers(kafka, f"sharing{count}", folder)
        workers.variables = {"KAFKA__SHARDS": shards, "KAFKA__SPREAD_TOPICS": workers.prefix}
        kafka.create(workers.prefix, PARTITIONS)
        try:
            yield count, shards, *measure(kafka, workers, count, shards)
        finally:
            for worker in workers.started:
                worker.kill()


def measure(kafka, workers, count, shards):
    def transactions():
        return sum(worker.metric("transactions_total", writer="route") for worker in team)

    team = [workers.start() for _ in range(count)]
    wait_for(lambda: all(w.metric("owned_shards") == shards / count for w in team), "the shards")
    workers.settle()
    before = transactions()
    Sender(kafka.address, workers.prefix, Load(SERIES)).send_live(RATE, SECONDS)
    rate = (transactions() - before) / SECONDS
    routed = [worker.metric("routed_values_total") for worker in team]
    return f"{max(routed) / sum(routed):.0%}", f"{rate:.0f}"
