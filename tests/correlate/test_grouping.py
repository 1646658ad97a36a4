"""Which series share a situation."""

import orjson

from tests.support.evidence import Stage, deviation, fleet, minute_of


def places(stage):
    return sorted((body["labels"] for body in stage.latest), key=str)


def test_unrelated_faults_that_coincide_stay_apart():
    stage = Stage()
    service = stage.where("requests", service="s2")
    zone = stage.where("latency", zone="a")
    host = stage.where("cpu", "load", "memory", host="h1")
    stage.off(service + zone + host, 10)
    assert places(stage) == [host[0].labels, {"service": "s2"}, {"zone": "a"}]
    assert sorted(page["series"] for page in stage.pages) == [3, 15, 20]


def test_a_blip_in_the_place_of_a_fault_is_no_member():
    stage = Stage()
    stage.off(stage.where("latency", zone="a") + stage.where("cpu", host="h0"), 10)
    assert [page["series"] for page in stage.pages] == [20]


def test_a_place_can_need_two_labels():
    stage = Stage()
    stage.off(stage.where("cpu", "load", zone="a", service="s1"), 10)
    assert places(stage) == [{"service": "s1", "zone": "a"}]
    assert stage.pages[0]["reason"].endswith("at service=s1, zone=a.")


def test_a_slowly_spreading_fault_stays_together_and_is_updated():
    stage = Stage(restarts=False)
    order = stage.where("latency", "errors", zone="b")
    stage.take(
        deviation(series, minute, 1.5 if minute < 6 * n + 5 else 0.0, minute - 6 * n)
        for minute in range(300)
        for n, series in enumerate(order[::3] + order[1::3] + order[2::3])
        if minute >= 6 * n
    )
    stage.until(400)
    assert [(body["labels"], body["series"]) for body in stage.latest] == [({"zone": "b"}, 40)]
    statuses = [body["status"] for body in stage.on("situations")]
    assert statuses == ["firing", *["updated"] * (len(statuses) - 2), "resolved"]
    assert 3 < len(statuses) < 25


def test_a_fault_that_reaches_another_zone_while_it_goes_on_is_one():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    stage.off(stage.where("latency", zone="b"), 11)
    stage.until(200)
    assert [(body["labels"], body["series"]) for body in stage.latest] == [({}, 40)]


def test_the_same_symptoms_elsewhere_hours_later_page_again_though_the_first_goes_on():
    stage = Stage(restarts=False)
    first = stage.where("latency", zone="a")
    stage.take(deviation(s, minute, 0.4, minute) for minute in range(120) for s in first)
    stage.off(stage.where("latency", zone="b"), 120)
    assert places(stage) == [{"zone": "a"}, {"zone": "b"}]


def test_the_same_symptoms_elsewhere_after_a_recovery_page_again():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    stage.off(stage.where("latency", zone="b"), 30)
    assert places(stage) == [{"zone": "a"}, {"zone": "b"}]


def test_a_fault_that_comes_back_soon_in_its_place_is_the_same_with_any_symptoms():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    stage.off(stage.where("errors", zone="a"), 50)
    stage.until(109)
    assert [(body["status"], body["series"]) for body in stage.latest] == [("updated", 40)]


def test_what_begins_inside_a_fault_that_goes_on_joins_it():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    stage.off(stage.where("cpu", "load", "memory", host="h3"), 11)
    stage.until(200)
    assert [body["series"] for body in stage.latest] == [23]


def test_a_series_that_stays_off_inside_a_fault_joins_it_without_a_page_of_its_own():
    stage = Stage()
    for minute in range(10, 14):
        evidence = [deviation(series, minute) for series in stage.where("latency", zone="a")]
        inside, outside = stage.where("errors", host="h0"), stage.where("errors", host="h1")
        evidence += [deviation(s, minute, 1.0, minute - 10) for s in inside + outside]
        stage.take(evidence)
    assert [body["series"] for body in stage.latest] == [21]


def test_a_situation_that_has_long_been_open_hides_no_new_fault():
    stage = Stage()
    stage.alerts(stage.where("memory", host="h1"), 10, "full")
    stage.off(stage.where("cpu", "load", "errors", host="h1"), 11)
    assert len(stage.pages) == 1
    stage.off(stage.where("cpu", "load", "errors", host="h1"), 500)
    assert [minute_of(page) for page in stage.pages] == [10, 500]


def test_a_host_that_has_been_down_for_hours_does_not_hide_the_next():
    stage = Stage(restarts=False)
    *silent, still_sending = stage.where(host="h1")
    stage.alerts(silent, 10)
    stage.take(deviation(still_sending, minute, 0.4, minute - 10) for minute in range(11, 300))
    stage.alerts(stage.where(host="h2"), 300)
    assert [page["labels"]["host"] for page in stage.pages] == ["h1", "h2"]


def test_labels_in_separate_by_are_never_mixed():
    both = fleet(30, team="red") + fleet(30, team="blue")
    for separate_by, expected in (([], [{}]), (["team"], [{"team": "blue"}, {"team": "red"}])):
        stage = Stage(both, situations={"separate_by": separate_by})
        stage.off(stage.where("latency"), 10)
        assert places(stage) == expected


def test_many_different_faults_at_once_are_one_storm():
    series = [one for n in range(12) for one in fleet(3, [f"a{n}", f"b{n}"], app=f"app{n}")]
    stage = Stage(series)
    stage.off(series, 10)
    assert [page["series"] for page in stage.pages] == [len(series)]


def test_messages_stay_few_and_small_when_thousands_of_series_fail():
    stage = Stage(fleet(1000), restarts=False)
    for second in range(60):
        stage.off(stage.series[100 * second :][:100], 10 + second / 60)
    stage.until(200)
    assert [body["series"] for body in stage.latest] == [6000]
    assert len(stage.messages) < 10
    assert max(len(message.encode()) for message in stage.messages) < 20_000
    assert max(map(len, filter(None, stage.correlator.save().values()))) < 100_000


def test_the_last_members_to_join_are_announced_and_earlier_noise_is_not_the_start():
    stage = Stage()
    *first, last = stage.where("latency", zone="a")
    stage.off(first[:1], 9, surprise=0.2)
    stage.off(first, 10)
    stage.off([last], 11)
    (latest,) = stage.latest
    assert (latest["series"], minute_of(latest, "started_at")) == (20, 10)


def test_members_are_ranked_and_capped():
    stage = Stage()
    members = stage.where("latency")
    stage.take(deviation(series, 10, 1 + n / 200) for n, series in enumerate(members))
    listed = orjson.loads(stage.messages[0].encode())["members"]
    assert [member["labels"]["host"] for member in listed] == [f"h{n}" for n in range(59, 9, -1)]
