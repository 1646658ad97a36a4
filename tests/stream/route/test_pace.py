import pytest

from stream_detector.stream.route.pace import Pace


def round_s(commits_s, shards):
    pace = Pace()
    for commit_s in commits_s:
        pace.note_round(100, 100 + commit_s, shards)
    return pace.next_round_at - 100


@pytest.mark.parametrize("shards", [1, 2, 8, 25])
def test_the_groups_transactions_a_second_do_not_grow_with_its_shards(shards):
    assert shards / round_s([0.001], shards) == pytest.approx(50)


def test_a_slow_broker_gets_longer_rounds_but_one_slow_commit_does_not():
    assert round_s([0.1] * 5, 1) == pytest.approx(0.15)
    assert round_s([0.005] * 5 + [0.3], 1) == pytest.approx(0.02)
    assert round_s([9] * 5, 1000) == 0.5
