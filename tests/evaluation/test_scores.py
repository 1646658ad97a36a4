import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.times import DAY_MS, MINUTE_MS
from stream_detector.evaluation.scores import Score, Trial, score

ROWS = 1000  # of which 150 are warm-up


def figures(labelled, flagged, step_ms=10 * MINUTE_MS):
    labels, flags = (np.isin(np.arange(ROWS), list(rows)) for rows in (labelled, flagged))
    return score(Trial(np.arange(ROWS) * step_ms, labels, flags, flags)).to_json()


def test_a_worked_timeline():
    incidents = [*range(300, 310), *range(315, 320), *range(600, 605), 900]
    found = figures(incidents, [100, 303, 304, 450, 456, 463, 598, 903])
    # Pages: 303-304 and 598 are right; 450-456, 463 and 903 are false; 100 is warm-up.
    assert (found["incidents"], found["caught"], found["pages"]) == (3, 2, 5)
    assert (found["precision"], found["recall"], found["f1"]) == pytest.approx((0.4, 2 / 3, 0.5))
    assert found["delay_seconds"] == (1800 + 0) / 2
    assert found["false_pages_per_week"] == pytest.approx(3 / (8490 / 10_080))


def test_flagging_everything_does_not_win():
    found = figures(range(500, 510), range(ROWS))
    assert (found["recall"], found["pages"], found["false_pages"]) == (1, 23, 22)


def test_neighbouring_days_are_one_page():
    assert figures([], [200, 201, 203], DAY_MS)["pages"] == 2


@pytest.mark.parametrize(
    ("flagged", "nab"),
    [
        ([], 0),
        ([500], 100),
        ([500, 550], 100),
        ([550], 50 + 50 * 0.84828 / 0.98661),
        ([200, 500], 94.5),
        ([500, 999], 94.5),
        ([500, 698], 100 - 5.5 * 0.98661),
    ],
)
def test_nab_rewards_earliness_and_charges_for_false_detections(flagged, nab):
    assert figures(range(500, 600), flagged)["nab"] == pytest.approx(nab, abs=1e-3)


def test_nothing_to_count_is_not_zero():
    found = figures([], [])
    assert [found[key] for key in ("precision", "recall", "f1", "nab")] == [None] * 4
    assert figures([500], [])["f1"] == figures([], [500])["f1"] == 0


@given(st.lists(st.tuples(st.integers(0, DAY_MS), st.booleans()), min_size=1, max_size=60))
def test_the_labels_themselves_miss_nothing_and_scores_add_up(rows):
    gaps_ms, labels = map(np.array, zip(*rows, strict=True))
    one = score(Trial(np.cumsum(gaps_ms), labels, labels, labels))
    assert (len(one.delays_ms), one.false_pages) == (one.incidents, 0)
    both = Score.total([one, one])
    assert (both.series, both.pages, both.f1) == (2, 2 * one.pages, one.f1)
