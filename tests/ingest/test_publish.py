import time

from stream_detector.ingest.files.reader import read_files
from tests.support.ingest import plain, rows_of
from tests.support.parts import cli, free_port


def test_each_metric_goes_to_its_own_topic_and_decodes_as_it_was_read(kafka, name, tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text(
        f"time;{name}_total;{name} Köln;label\n2020-03-16;2;;1\n2020-03-15;1;0,5;0\n", "utf-8"
    )
    done = cli("publish", path, "--broker", kafka.address)
    topics = [f"metrics.{name}_total", f"metrics.{name}_K_ln"]
    assert (done.returncode, done.stdout) == (0, "")
    assert f"Published 4 values to {topics[1]}, {topics[0]}." in done.stderr
    rows = plain(read_files([path]).batch)
    for topic, wanted in zip(topics, (rows[0::2], rows[1::2]), strict=True):
        assert rows_of(*(record.value() for record in kafka.records(topic)), topic=topic) == wanted


def test_a_series_keeps_to_one_partition_and_to_its_order(kafka, name):
    kafka.create(name, partitions=6)
    lines = "".join(f"cpu,host=h{n % 9} idle={n} {1773576000 + n}\n" for n in range(25_000))
    assert (
        cli("publish", "-", "--broker", kafka.address, "--topic", name, input=lines).returncode == 0
    )
    records = kafka.records(name)
    rows = rows_of(*(record.value() for record in records))
    assert len({record.partition() for record in records}) > 1
    for host in range(9):
        assert [row[3] for row in rows if row[1] == {"host": f"h{host}"}] == list(
            range(host, 25_000, 9)
        )


def test_a_refused_record_is_a_failure(kafka, name):
    kafka.create(name, max_message_bytes=20)
    done = cli("publish", "-", "--broker", kafka.address, "--topic", name, input="5")
    assert done.returncode == 1
    assert f"Kafka did not take every value ({name}: " in done.stderr


def test_a_wrong_topic_name_is_a_wrong_call():
    done = cli("publish", "-", "--topic", "a b", input="5")
    assert (done.returncode, "no topic name" in done.stderr) == (2, True)


def test_an_absent_broker_is_named():
    address = f"127.0.0.1:{free_port()}"
    done = cli("publish", "-", "--broker", address, input="5")
    assert (done.returncode, f"cannot reach Kafka at {address}" in done.stderr) == (1, True)


def test_values_that_no_worker_would_use_are_pointed_out(kafka, name):
    lines = "a f=1 1773576000\na f=2 1773576000\na f=3 4773576000\n"
    done = cli("publish", "-", "--broker", kafka.address, "--topic", name, input=lines)
    assert done.returncode == 0
    for warning in (
        f"workers read {name} only if their --topics fits it",
        "1 values will be rejected as more than 1d ahead",
        "1 values have the series and time of another",
        "publish with --relearn",
    ):
        assert warning in done.stderr


def test_history_for_a_live_series_is_reported_as_skipped_or_is_relearned(workers):
    workers.kafka.create(workers.prefix)
    worker, now_s = workers.start(), int(time.time())
    worker.wait_ready()

    def publish(minutes_ago, *flags):
        lines = "".join(f"a[1] f={n % 7} {now_s - 60 * n}\n" for n in minutes_ago)
        arguments = ["publish", "-", "--topic", workers.prefix, *flags]
        done = cli(*arguments, input=lines, env=workers.environment())
        workers.settle()
        return done.stderr

    publish(range(1500))
    shown = publish(range(3000, 3100))
    [notice] = [one for one in workers.read("notices") if one["kind"] == "values_skipped"]
    assert "skipped 100 of a[1]_f's values" in notice["text"]
    # On a slow machine, the notice can come after the command has stopped listening.
    assert notice["text"] in shown or "publish with --relearn" in shown
    publish(range(3000, 3100), "--relearn")
    assert worker.metric("values_total") == 1700
    assert worker.metric("skipped_values_total", cause="late") == 100
