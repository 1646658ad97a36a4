import asyncio
import socketserver
import struct
import threading

import pytest
from confluent_kafka import KafkaError, KafkaException

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position
from stream_detector.stream.kafka.writer import OutgoingRecord, WriteError, Writer

API_VERSIONS, METADATA = 18, 3


class OldBroker(socketserver.StreamRequestHandler):
    """Speaks just enough of Kafka's protocol to say that it has only metadata."""

    def handle(self):
        while size := self.rfile.read(4):
            request = self.rfile.read(int.from_bytes(size))
            answer = self.versions() if request[1] == API_VERSIONS else self.metadata(request)
            self.wfile.write((len(answer) + 4).to_bytes(4) + request[4:8] + answer)

    def versions(self):
        return struct.pack(">hB hhhB hhhB iB", 0, 3, API_VERSIONS, 0, 3, 0, METADATA, 1, 1, 0, 0, 0)

    def metadata(self, request):
        host, port = self.server.server_address
        broker = struct.pack(">ii h9s ih i", 1, 1, 9, host.encode(), port, -1, 1)
        if b"x.values" not in request:
            return broker + struct.pack(">i", 0)
        return broker + struct.pack(">i h h8s ? i", 1, 0, 8, b"x.values", False, 0)


def test_a_broker_without_transactions_is_named():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), OldBroker) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        config = Config(name="x", broker=f"127.0.0.1:{server.server_address[1]}")
        with pytest.raises(RunError, match="the broker has no transactions"):
            asyncio.run(Writer(config, "output.0", None, "none").fence())
        server.shutdown()


class FailsOnce:
    """A producer whose first commit fails in the way that asks for an abort."""

    def __init__(self, producer):
        self._producer, self._has_failed = producer, False

    def __getattr__(self, name):
        return getattr(self._producer, name)

    def commit_transaction(self, timeout):
        if self._has_failed:
            return self._producer.commit_transaction(timeout)
        self._has_failed = True
        self._producer.flush(timeout)
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, txn_requires_abort=True))


def test_an_aborted_transaction_is_written_once_and_a_fenced_writer_not_at_all(kafka, name):
    log = Partition(f"{name}.values", 0)
    kafka.create(log.topic)
    cluster = KafkaAdmin(Config(name=name, broker=kafka.address))
    position = Position(7, "an-id", "the registry at http://r is away")

    async def write():
        writer = cluster.writer("output.0")
        writer._producer = FailsOnce(writer._producer)
        await writer.fence()
        await writer.commit([OutgoingRecord(*log, None, b"1")], {log: position})
        await cluster.writer("output.0").fence()
        with pytest.raises(WriteError):
            await writer.commit([OutgoingRecord(*log, None, b"2")], {log: 8})

    asyncio.run(write())
    assert len(kafka.records(log.topic, "read_uncommitted")) == 2
    assert kafka.read(log.topic) == [1]
    assert cluster.progress.positions([log]) == {log: position}
