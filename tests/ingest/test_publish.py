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
