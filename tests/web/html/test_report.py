"""The HTML report, in Chromium."""

import numpy as np
import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.core.times import MINUTE_MS, format_time
from stream_detector.web.html.report import Chart, write_report
from tests.support.analysis import times, write_csv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MARKUP = "<img src=x onerror=alert(1)></title></svg>&amp;"


@pytest.fixture
def show(browser, tmp_path):
    page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []
    page.on("console", lambda message: faults.append(message.text))
    page.on(
        "request", lambda request: request.is_navigation_request() or faults.append(request.url)
    )

    def opened():
        page.goto((tmp_path / "report.html").as_uri())
        assert faults == []
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        return page

    yield opened
    page.close()


def chart(title, values, anomalies=()):
    values = np.asarray(values, float)
    middle, anomaly = np.zeros(len(values)), np.isin(np.arange(len(values)), anomalies)
    return Chart(
        title, times(len(values), MINUTE_MS), values, middle, middle - 3, middle + 3, anomaly
    )


def test_an_analysis_with_slices_whose_labels_are_markup(tmp_path, show):
    noise, rows = np.random.default_rng(0).normal(1, 0.01, (70, 2)), []
    for step, day in enumerate(map(format_time, times(70))):
        rows.append([day, "big", 9000 * noise[step, 0] * (2 if step == 40 else 1)])
        rows.append([day, MARKUP, 50 * noise[step, 1] * (step != 60)])
    path = write_csv(tmp_path / "orders.csv", "timestamp shop value", rows)
    flags = ["--sigma", "5", "--forecast", "7", "--report", str(tmp_path / "report.html")]
    assert CliRunner().invoke(main, ["analyze", str(path), *flags]).exit_code == 0

    page = show()
    whole = page.locator("section").first
    assert whole.locator("circle").text_content().startswith("2024-02-10: 1")
    assert whole.locator("path.band, path.value, path.forecast").count() == 4
    assert MARKUP in whole.locator("text.mark").text_content()
    assert f"shop={MARKUP}" in page.locator("h2").all_inner_texts()
    assert page.locator("img").count() == 0


def test_many_long_series_make_a_small_page_that_keeps_a_spike(tmp_path, show):
    values = np.random.default_rng(0).normal(0, 1, 200_000)
    spiked = values + 50 * (np.arange(len(values)) == 123_456)
    charts = [chart(f"quiet {n}", values[:20]) for n in range(120)]
    charts += [chart(MARKUP, spiked, [123_456]), chart("noisy", values, range(0, 200_000, 10))]
    write_report(tmp_path / "report.html", MARKUP, charts)
    assert (tmp_path / "report.html").stat().st_size < 1_000_000

    page = show()
    assert page.title() == MARKUP
    assert page.locator("h2").all_inner_texts()[:3] == ["noisy", MARKUP, "quiet 0"]
    assert "122 series, 2 with anomalies. The first 100 are shown." in page.inner_text("main > p")
    plot = page.locator("#series-1 > .plot")
    line, dot = (plot.locator(part).bounding_box() for part in ("path.value", "circle"))
    assert line["y"] == pytest.approx(dot["y"] + dot["height"] / 2, abs=4)


def test_odd_series_are_drawn(tmp_path, show):
    odd = [[], [5], [0, 0], [np.nan] * 3, [1e308, -1e308, np.inf], [1e-320, 0], [1e9, 1e9 + 1]]
    write_report(tmp_path / "report.html", "odd", [chart("odd", one, [0]) for one in odd])
    assert show().locator("section > .plot").count() == len(odd) - 1


def situation(number, minute, titles, sequence=0, **fields):
    """A message whose members went wrong a minute apart, the most telling one last."""
    stamps = [format_time(int(at)) for at in times(minute + 60, MINUTE_MS)[minute:]]
    members = [
        {"metric": title, "labels": {}, "significance": 2 + n, "direction": "up"}
        | {"started_at": stamps[n]}
        for n, title in enumerate(titles)
    ]
    return {
        "situation": f"s{number}",
        "sequence": sequence,
        "status": "firing",
        "timestamp": stamps[sequence + 1],
        "started_at": stamps[0],
        "ended_at": None,
        "severity": "warning",
        "score": 3,
        "labels": {"zone": MARKUP},
        "reason": MARKUP,
        "series": len(titles),
        "members": members[::-1],
        "events": [],
    } | fields


def test_situations_come_first_with_their_members_in_the_order_of_failing(tmp_path, show):
    noise = np.random.default_rng(0).normal(0, 1, (3, 600))
    charts = [
        chart(f"m{n}", noise[n] + 9 * (np.arange(600) >= 500 + n), range(500 + n, 600))
        for n in range(3)
    ]
    ended_at = format_time(int(charts[0].time_ms[530]))
    messages = [
        situation(0, 500, ["m0"]),
        situation(0, 500, ["m0", "m1", "m2"], 1, status="updated", severity="critical"),
        situation(0, 500, ["m0"], 2, status="resolved", ended_at=ended_at, reason="Over."),
    ]
    write_report(tmp_path / "report.html", "backtest", charts, situations=messages)

    page = show()
    assert page.inner_text(".verdict") == "1 situation would have paged in 10 h."
    assert page.locator("h2").first.inner_text() == f"criticalzone={MARKUP}"
    assert page.inner_text(".reason") == MARKUP
    assert "lasted 30 min" in page.inner_text("#situation-0")
    assert page.locator(".member b").all_inner_texts() == ["m0", "m1", "m2"]
    onsets = [shade.bounding_box()["x"] for shade in page.locator(".strip rect").all()]
    assert onsets[0] < onsets[1] < onsets[2]
    assert page.locator("img").count() == 0


def test_a_backtest_of_thousands_of_series_stays_small(tmp_path, show):
    values = np.random.default_rng(0).normal(0, 1, 3000)
    charts = [chart(f"m{n}", values, range(n % 50, 3000, 50)) for n in range(3000)]
    messages = [situation(n, 4 * n, [f"m{n + k}" for k in range(50)]) for n in range(600)]
    write_report(tmp_path / "report.html", "fleet", charts, situations=messages)
    assert (tmp_path / "report.html").stat().st_size < 3_500_000
    assert show().inner_text(".verdict").startswith("600 situations would have paged")


def test_a_quiet_backtest_says_so(tmp_path, show):
    write_report(tmp_path / "report.html", "quiet", [chart("m", np.zeros(61))], situations=[])
    assert show().inner_text(".verdict") == "Nothing would have paged in 1 h."
