import gzip
import json

import numpy as np
import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main

ROWS, START_S = 2000, 1_767_571_200


def lines(labelled, spikes, host="a"):
    values = 100 + np.random.default_rng(0).normal(0, 1, ROWS)
    values[spikes] += 80
    return "".join(
        f"{START_S + 300 * row},{host},{value},{int(row in labelled)}\n"
        for row, value in enumerate(values)
    )


def write(path, *series):
    path.parent.mkdir(exist_ok=True)
    data = ("timestamp,host,value,label\n" + "".join(series)).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def evaluate(*arguments):
    return CliRunner().invoke(main, ["evaluate", *map(str, arguments)])


def test_files_of_one_name_are_scored_apart_and_added_up(tmp_path):
    first = write(tmp_path / "eu/load.csv", lines({1500, 1501}, [1501]))
    write(tmp_path / "us/load.csv.gz", lines({1500}, [1800]))
    (tmp_path / "README.md").write_text("not data")
    found = json.loads(evaluate(tmp_path, first, "--json").stdout)
    assert (found["precision"], found["recall"], found["delay_seconds"]) == (0.5, 0.5, 300)
    assert [folder["f1"] for folder in found["folders"]] == [1, 0]
    assert found["files"][0]["path"] == str(first)
    last_row = evaluate(tmp_path).stdout.splitlines()[-1]
    assert last_row.split()[:7] == ["all", "1/2", "2", "0.50", "0.50", "0.500", "5m"]


def test_each_series_of_a_file_has_its_own_labels(tmp_path):
    path = write(tmp_path / "load.csv", lines({1500}, []), lines(set(), [1500], "b"))
    found = json.loads(evaluate(path, "--json").stdout)
    assert (found["series"], found["caught"], found["false_pages"]) == (2, 0, 1)


def test_the_situations_of_a_file_are_scored_as_one_page_for_each_incident(tmp_path):
    spikes = [1000, 1500, 1540, 1800]
    hosts = [lines({*range(1500, 1550), 1900}, spikes, host) for host in "abcdef"]
    path = write(tmp_path / "load.csv", *hosts)
    (tmp_path / "eager.toml").write_text("[situations]\nsensitivity = 2")
    found = json.loads(evaluate(path, "--json", "--config", tmp_path / "eager.toml").stdout)
    figures = [found["situations"][name] for name in ("incidents", "caught", "pages", "f1")]
    assert figures == [2, 1, 4, pytest.approx(1 / 3)]


def test_the_configuration_is_what_is_scored(tmp_path):
    path = write(tmp_path / "load.csv", lines({1500}, [1500]))
    (tmp_path / "down.toml").write_text('[defaults]\ndirection = "down"')
    assert (
        json.loads(evaluate(path, "--json", "--config", tmp_path / "down.toml").stdout)["f1"] == 0
    )


@pytest.mark.parametrize(
    ("name", "problem"),
    [("plain.csv", "no 'label' column"), ("empty", "has no .csv"), ("absent.csv", "absent.csv")],
)
def test_unusable_input(tmp_path, name, problem):
    (tmp_path / "plain.csv").write_text(f"timestamp,value\n{START_S},1\n")
    (tmp_path / "empty").mkdir()
    result = evaluate(tmp_path / name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert problem in result.stderr
