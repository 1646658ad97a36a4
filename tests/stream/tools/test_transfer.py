import contextlib
import zipfile

import pytest

from stream_detector.correlate.correlator import Correlator
from stream_detector.stream.state.archive import Archive
from tests.support.parts import cli
from tests.support.traffic import Traffic


def state(workers, *arguments, **variables):
    return cli("state", *arguments, env=workers.environment(**variables))


def test_export_and_import_change_the_number_of_shards_and_nothing_else(workers, tmp_path):
    traffic, path = Traffic(workers), tmp_path / "state.zip"
    traffic.outage = range(395, 420)
    traffic.send(400)
    traffic.announce(after_steps=20)
    worker = workers.start()
    workers.settle()
    assert "stop the workers" in state(workers, "export", path).stderr
    assert not list(tmp_path.glob("state.zip*"))
    worker.stop()
    traffic.send(50)

    assert state(workers, "export", path).returncode == 0
    traffic.check_correlation()
    with contextlib.closing(Archive(path)) as archive:
        assert Correlator(traffic.config, archive.correlator, 2).firing > 0
    traffic.expect_import(shards=3)
    workers.variables["KAFKA__SHARDS"] = 3
    refused = state(workers, "import", path)
    assert (refused.returncode, "Give --replace" in refused.stderr) == (2, True)
    done = state(workers, "import", "--replace", path)
    assert done.returncode == 0, done.stderr

    worker = workers.start()
    traffic.send(150)
    workers.settle()
    assert worker.metric("values_total") == traffic.values // 3
    worker.stop()
    traffic.check_state()
    traffic.check_outputs()


@pytest.mark.parametrize(
    ("manifest", "problem"),
    [('{"format": 3}', "has export format 3"), ("[]", "is not a whole file from `state export`")],
)
def test_a_file_that_is_no_export_of_ours_is_refused(tmp_path, manifest, problem):
    with zipfile.ZipFile(tmp_path / "state.zip", "w") as file:
        file.writestr("manifest.json", manifest)
    done = cli("state", "import", tmp_path / "state.zip")
    assert (done.returncode, problem in done.stderr) == (2, True)
