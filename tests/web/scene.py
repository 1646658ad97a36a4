"""Three weeks of metrics, up to the present, with something for every view and route to show."""

import math
import random
import time

from stream_detector.core.times import format_time

STEP = 900
DAY = 86400
NOW = int(time.time()) // STEP * STEP
TIMES = range(NOW - 21 * DAY, NOW + 1, STEP)
OUTAGE = NOW - 3 * STEP
BIG_SPIKE, SMALL_SPIKE = NOW - 4 * DAY, NOW - 2 * DAY
HIDDEN_FAULT = NOW - 40 * STEP
MARKUP = r'<img src=x onerror="alert(1)">\n'
EU_ORDERS = {"metric": "orders", "labels": {"region": "eu"}}
FILLERS = 40
MOST_GAUGES = 30

SETTINGS = """
[http]
allowed_hosts = ["detector.example"]

[defaults]
silence = false

[[metrics]]
match = "revenue"
dimensions = ["country", "platform"]

[[rules]]
name = "orders are down"
match = "orders"
condition = { direction = "down" }
severity = "critical"
actions = [{ action = "restart", target = "{region}-shop", process = "checkout" }]

[[rules]]
name = "too many orders"
match = { metric = "orders", labels = { region = "eu" } }
condition = { above = 4000 }
severity = "info"
"""


def wave(metric, labels, level, factors=None, times=TIMES):
    """A daily wave with 2% noise. `factors` multiplies the values at some times."""
    noise = random.Random(f"{metric}{labels}")
    return [
        {
            "metric": metric,
            "labels": labels,
            "timestamp": at,
            "value": (
                level * (1 + 0.3 * math.sin(at / DAY * math.tau)) + noise.gauss(0, level / 50)
            )
            * (factors or {}).get(at, 1),
        }
        for at in times
    ]


def stamp(seconds):
    return format_time(seconds * 1000)


def since(start, factor, end=NOW):
    return dict.fromkeys(range(start, end + 1, STEP), factor)


def values():
    spikes = {BIG_SPIKE: 8, SMALL_SPIKE: 1.6}
    found = wave("orders", {"region": "eu"}, 1000, spikes | since(OUTAGE, 0.2))
    found += wave("orders", {"region": "us"}, 2000, {BIG_SPIKE: 3})
    found += wave("latency", {"host": MARKUP}, 80, since(OUTAGE, 3))
    for country, level in (("de", 5000), ("fr", 3000), ("mt", 20)):
        for platform in ("ios", "web"):
            faults = {
                ("de", "ios"): since(OUTAGE, 0.05),
                ("mt", "web"): since(HIDDEN_FAULT, 0.1, HIDDEN_FAULT + 2 * STEP),
            }
            labels = {"country": country, "platform": platform}
            found += wave("revenue", labels, level, faults.get((country, platform)))
    for number in range(FILLERS):
        found += wave("disk", {"host": f"db{number:02}"}, 50, times=TIMES[-3:])
    return sorted(found, key=lambda value: value["timestamp"])
