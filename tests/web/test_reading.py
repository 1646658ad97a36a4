"""The routes that read, on a real worker. The client checks each answer against /openapi.json."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from stream_detector.core.times import parse_time
from tests.web import scene
from tests.web.client import query
from tests.web.scene import DAY, EU_ORDERS, NOW, STEP, stamp


def reading_routes(api):
    """Each GET under /api/v1 with no parameter in its path, and its parameters by name."""
    return {
        path.removeprefix("/api/v1/"): {
            p["name"]: p for p in operations["get"].get("parameters", ())
        }
        for path, operations in api.document["paths"].items()
        if path.startswith("/api/v1/") and "get" in operations and "{" not in path
    }


def test_the_description_is_whole_and_every_reading_route_keeps_to_it(api):
    schemas = api.document["components"]["schemas"]
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    assert set(re.findall(r"'\$ref': '([^']*)'", str(api.document))) <= {
        f"#/components/schemas/{name}" for name in schemas
    }
    routes = reading_routes(api)
    assert {"series", "incidents", "forecast"} <= set(routes)
    given = {"metric": "revenue", "start": NOW - DAY, "end": NOW, "sensitivity": 2}
    for route, parameters in routes.items():
        required = {name: given[name] for name, p in parameters.items() if p["required"]}
        assert api.call("GET", route, **required).status == 200, route


def test_no_parameter_can_make_a_route_fail(api):
    routes = reading_routes(api)
    odd = ["", "-1", "1e999", "nan", "{}", "[]", "null", "9" * 30, "1ms", "300d", "1000-01-01"]
    odd += ["8999-12-31", "*", "[", "\0", "true", "day", "raw", "1.x", '{"a":1}', "../..", "²"]
    texts = st.sampled_from(odd) | st.text(max_size=12)

    @settings(max_examples=300)
    @given(st.sampled_from(sorted(routes)), st.data())
    def check(route, data):
        names = st.sampled_from([*routes[route], "unknown"])
        series = {"metric": "revenue"} if "metric" in routes[route] else {}
        series |= {"start": NOW - DAY, "end": NOW} if route == "ranking" else {}
        parameters = series | data.draw(st.dictionaries(names, texts, max_size=2))
        answer = api.send("GET", f"/api/v1/{route}{query(**parameters)}")
        assert answer.status == 200 or answer.body["field"], answer.body

    check()


def test_series_are_paged_in_order_across_shards(api):
    found = api.pages("series", metric="disk", limit=7)
    assert [one["labels"]["host"] for one in found] == [f"db{n:02}" for n in range(scene.FILLERS)]
    assert all(one["warming_up"] and one["expected"] is None for one in found)


def test_a_search_needs_every_word(api):
    page = api.get("series", q="REVENUE country=d", limit=1)
    assert (page["total"], page["missing_shards"]) == (2, [])
    assert page["series"][0]["labels"] == {"country": "de", "platform": "ios"}


def test_a_metric_with_one_series_needs_no_labels(api):
    assert api.get("models", metric="latency")["labels"] == {"host": scene.MARKUP}


def test_a_series_tells_its_models(api):
    state = api.get("models", **EU_ORDERS)
    assert (state["warming_up"], state["step_ms"]) == (False, STEP * 1000)
    assert "daily" in [model["name"] for model in state["models"]]


def test_history_gives_each_value_with_its_band(api):
    sent = {v["timestamp"]: v["value"] for v in scene.values() if v["labels"] == {"region": "eu"}}
    found = api.get("history", **EU_ORDERS, start=NOW - DAY, end=NOW + 1)
    assert (found["resolution"], found["thinned"]) == ("raw", False)
    times = range(NOW - DAY, NOW + 1, STEP)
    assert [(p["timestamp"], p["value"]) for p in found["history"]] == [
        (stamp(at), sent[at]) for at in times
    ]
    for at, point in zip(times, found["history"], strict=True):
        assert point["anomaly"] == (at >= scene.OUTAGE) == (point["value"] < point["lower"])


def test_history_past_the_raw_values_comes_in_hours(api):
    found = api.get("history", **EU_ORDERS, start=NOW - 30 * DAY)
    assert found["resolution"] == "hour"
    assert sum(point["count"] for point in found["history"]) == len(scene.TIMES)


def test_thinned_history_keeps_the_spikes(api):
    found = api.get("history", **EU_ORDERS, start=NOW - 7 * DAY, points=30)
    assert found["thinned"]
    assert len(found["history"]) <= 30
    marked = {point["timestamp"] for point in found["history"] if point["anomaly"]}
    assert {stamp(scene.BIG_SPIKE), stamp(scene.SMALL_SPIKE), stamp(NOW)} <= marked


def test_a_forecast_follows_the_wave_in_a_widening_band(api):
    points = api.get("forecast", metric="orders", labels={"region": "us"}, steps=193)["forecast"]
    assert [p["timestamp"] for p in points] == [stamp(NOW + n * STEP) for n in range(1, 194)]
    expected = [point["expected"] for point in points]
    assert (min(expected), max(expected)) == pytest.approx((1400, 2600), rel=0.1)
    first, two_days_on = (point["upper"] - point["lower"] for point in (points[0], points[-1]))
    assert two_days_on > first > 0


def test_there_is_no_forecast_during_the_warm_up(api):
    found = api.get("forecast", metric="disk", labels={"host": "db00"})
    assert (found["warming_up"], found["forecast"]) == (True, [])


def test_incidents_come_open_and_worst_first_however_they_are_paged(api):
    found = api.pages("incidents", metric="orders")
    assert (found[0]["status"], found[0]["severity"]) == ("firing", "critical")
    resolved = [one["started_at"] for one in found[1:] if one["status"] == "resolved"]
    assert len(resolved) == len(found) - 1 >= 3
    assert resolved == sorted(resolved, reverse=True)
    everything = api.pages("incidents")
    assert everything[0] == found[0]
    for limit in (1, 2, 3):
        assert api.pages("incidents", limit=limit) == everything


def test_an_incident_tells_why_it_fired_and_what_was_done(api):
    detail = api.get(f"incidents/{api.open_incident(**EU_ORDERS)['id']}")
    assert detail["first_anomaly"]["timestamp"] == stamp(scene.OUTAGE)
    assert detail["latest_anomaly"]["timestamp"] == stamp(NOW)
    assert detail["first_anomaly"]["models"]
    assert [(c["action"], c["target"]) for c in detail["commands"]] == [("restart", "eu-shop")]


def test_an_aggregate_names_its_cause_and_what_it_hid(api):
    causes = api.open_incident(metric="revenue")["causes"]
    assert [cause["slice"] for cause in causes] == [{"country": "de", "platform": "ios"}]
    found = api.get("slices", metric="revenue", limit=1)
    assert (found["total"], found["slices"][0]["slice"]) == (6, causes[0]["slice"])
    assert found["suggestions"][0]["slice"] == {"country": "mt", "platform": "web"}


def test_the_log_holds_what_kafka_does_and_is_filtered(api, watching):
    on_kafka = [one for one in watching.read("anomalies") if one["metric"] == "orders"]
    logged = api.pages("anomalies", metric="ord*", limit=2)
    assert sorted(logged, key=lambda a: a["id"]) == sorted(on_kafka, key=lambda a: a["id"])
    strong = api.pages("anomalies", **EU_ORDERS, min_significance=10, rule_based=False)
    assert [one["timestamp"] for one in strong] == [stamp(scene.BIG_SPIKE)]


def test_the_histogram_counts_models_and_rules_apart(api):
    span = {"start": scene.BIG_SPIKE - 3600, "end": scene.BIG_SPIKE + 3600}
    [bar] = api.get("anomalies/histogram", metric="orders", width="1h", **span)["bars"]
    assert (bar["automatic"], bar["rule_based"]) == (2, 1)
    assert parse_time(bar["start"]) == scene.BIG_SPIKE // 3600 * 3_600_000


def test_a_method_looks_back_over_the_history(api):
    request = {**EU_ORDERS, "method": "vote", "start": NOW - 7 * DAY, "forecast": 3}
    found = api.post("analyses", request)
    assert stamp(scene.BIG_SPIKE) in [one["timestamp"] for one in found["anomalies"]]
    assert (found["method"], len(found["forecast"])) == ("vote", 3)


def test_an_analysis_says_why_a_series_is_unfit(api):
    answer = api.call("POST", "analyses", {"metric": "disk", "labels": {"host": "db00"}})
    assert answer.status == 400
    assert "too short" in answer.body["error"]


@pytest.mark.parametrize(
    ("route", "parameters", "status", "field"),
    [
        ("forecast", {}, 400, "metric"),
        ("forecast", {"metric": "nothing"}, 404, "metric"),
        ("forecast", {"metric": "orders"}, 400, "labels"),
        ("forecast", {"metric": "orders", "labels": "region=eu"}, 400, "labels"),
        ("forecast", {"metric": "orders", "labels": {"region": "mars"}}, 404, "labels"),
        ("forecast", {"metric": "latency", "steps": 10**6}, 400, "steps"),
        ("forecast", {"metric": "latency", "step": 3}, 400, "step"),
        ("history", {"metric": "latency", "start": "yesterday"}, 400, "start"),
        ("history", {"metric": "latency", "start": NOW, "end": NOW - 1}, 400, "end"),
        ("series", {"limit": 0}, 400, "limit"),
        ("series", {"after": "?"}, 400, "after"),
        ("anomalies", {"after": "x"}, 400, "after"),
        ("anomalies/histogram", {"width": "1s", "start": 0, "end": NOW}, 400, "width"),
        ("incidents/unheard-of", {}, 404, "id"),
    ],
)
def test_an_error_names_its_field(api, route, parameters, status, field):
    answer = api.call("GET", route, **parameters)
    assert (answer.status, answer.body["field"]) == (status, field)
