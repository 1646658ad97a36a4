import logging

import pytest

from stream_detector.core.problems import MOST_OF_A_KIND, Problem, Problems


@pytest.fixture
def clock():
    return [1000.0]


@pytest.fixture
def problems(clock, caplog):
    caplog.set_level(logging.INFO)
    return Problems(lambda: clock[0])


def test_a_problem_keeps_its_start_and_is_logged_again_only_after_a_while(problems, clock, caplog):
    for text in ("first", "second", "third"):
        problems.report("input_blocked", "a", text)
        clock[0] += 200
    assert problems.current() == [Problem("input_blocked", "a", "third", 1_000_000, "error")]
    problems.clear("input_blocked", "a")
    problems.clear("input_blocked", "a")
    assert problems.current() == []
    assert caplog.messages == ["first", "third", "No longer a problem: a (input_blocked)"]


def test_replacing_a_kind_leaves_other_kinds_alone(problems):
    problems.report("topic_settings", "a", "advice", "warning")
    problems.replace("input_blocked", {"a": "one", "b": "two"})
    problems.replace("input_blocked", {"b": "three"})
    assert [problem.text for problem in problems.current()] == ["advice", "three"]
    assert [problem.text for problem in problems.errors()] == ["three"]


def test_a_problem_with_no_end_of_its_own_passes(problems, clock):
    problems.report("data_lost", "a", "gone", lasts_s=60)
    clock[0] += 59
    assert problems.current()
    clock[0] += 1
    assert not problems.current()


def test_a_flood_of_one_kind_hides_no_other(problems):
    for number in range(3 * MOST_OF_A_KIND):
        problems.report("flood", str(number), "text")
    problems.report("other", "a", "text")
    assert len(problems.current()) == MOST_OF_A_KIND + 1
