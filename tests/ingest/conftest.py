import pytest

from stream_detector.ingest.files.reader import FileOptions, read_files


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Save text or bytes as a file, and read it."""
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="orders.csv", settings=None, **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_files([folder / name], FileOptions(**options), settings)

    return read
