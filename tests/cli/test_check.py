import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from tests.support.parts import free_port


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(text, *arguments):
        (tmp_path / "my.toml").write_text(text)
        return CliRunner().invoke(main, ["check", "--config", "my.toml", *arguments])

    return check


def lines(result):
    assert result.exit_code == 0, result.output
    return [" ".join(line.split()) for line in result.stdout.splitlines()]


def test_each_setting_of_a_series_is_shown_with_the_table_that_decides_it(check):
    text = """
        presets = ["node"]
        defaults = {timezone = "Asia/Tokyo"}
        metrics = [{match = "other", for = "1h"}, {match = '{zone="b"}', for = "20m"}]
        rules = [{name = "hot", match = "node:cpu*"}]
    """
    shown = lines(check(text, 'node:cpu_busy{zone="b"}', 'node_cpu_seconds_total{mode="idle"}'))
    assert {
        "node:cpu_busy{zone=b}: watched",
        'timezone = "Asia/Tokyo" # [defaults]',
        'direction = "up" # preset node, match node:*',
        'for = "20m" # metrics[1], match *{zone="b"}',
        "The rule 'hot' matches it.",
        "node_cpu_seconds_total{mode=idle}: ignored",
        "It feeds the derived series node:cpu_busy.",
    } <= set(shown)
    assert "warm_up_values = 32 # the default" in lines(check(text, "up", "--all"))


def test_a_mistake_is_placed_as_the_users_file_counts_its_tables(check):
    result = check('presets = ["all"]\n[[metrics]]\nmatch = "a"\ndirection = "upp"')
    assert result.exit_code == 2
    assert "my.toml: metrics[0].direction: 'upp' is not" in result.stderr


def test_a_secrets_file_that_is_missing_is_a_warning(check):
    result = check('report.webhooks.chat.url_file = "absent"')
    assert result.exit_code == 0
    assert "warning: report.webhooks.chat.url_file: absent: No such file" in result.stderr


def test_a_printed_preset_can_be_changed_and_used(check, tmp_path):
    printed = check("", "--print-preset", "node").stdout
    (tmp_path / "mine.toml").write_text(printed.replace('for = "5m"', 'for = "7m"'))
    shown = lines(check('presets = ["mine.toml"]', "node:cpu_busy"))
    assert 'for = "7m" # preset mine.toml, match node:*' in shown
    (tmp_path / "mine.toml").write_text("[[querys]]")
    assert "mine.toml: querys: unknown key" in check('presets = ["mine.toml"]').stderr


def test_queries_that_fail_are_listed(check):
    text = f'[[sources.prometheus]]\nurl = "http://127.0.0.1:{free_port()}"\n'
    assert "has nothing to ask" in check(text).stderr
    result = check(text + 'queries = ["up"]', "--queries")
    assert result.exit_code == 1
    assert "prometheus: up: fails: cannot connect" in result.stdout
