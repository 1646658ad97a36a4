"""How often random anomalies make a pattern, and how often a real one is found among them.

python benchmarks/patterns.py
"""

import random
import time
from zoneinfo import ZoneInfo

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, format_duration, parse_time
from stream_detector.schedule.patterns import find_recurrence
from stream_detector.schedule.recurrence import parse_recurrence

ZONE, START_MS = ZoneInfo("Europe/Berlin"), parse_time("2026-01-04T23:00Z")
SERIES, ANOMALIES = 200, 32
# Each step, with the mean time between random anomalies and the hours of the real schedules.
CASES = [
    (5 * MINUTE_MS, DAY_MS, " 10:00-10:15"),
    (HOUR_MS, 7 * DAY_MS, " 10:00-12:00"),
    (DAY_MS, 60 * DAY_MS, ""),
]
SCHEDULES = [
    "every Saturday{}",
    "every 2 weeks{} from 2026-01-09",
    "every 6 weeks{} from 2026-01-25",
    "1st of the month{}",
    "last Friday of the month{}",
    "last day of the quarter{}",
    "every 25 December{}",
]


def random_spans(rng, step_ms, mean_gap_ms):
    time_ms = START_MS
    while True:
        time_ms += (2 + int(rng.expovariate(step_ms / mean_gap_ms))) * step_ms
        yield time_ms, time_ms + step_ms


def false_share(rng, step_ms, mean_gap_ms):
    patterns = 0
    for _ in range(SERIES):
        noise, spans = random_spans(rng, step_ms, mean_gap_ms), []
        for _ in range(ANOMALIES):
            spans.append(next(noise))
            patterns += find_recurrence(spans, ZONE, step_ms, START_MS) is not None
    return patterns / (SERIES * ANOMALIES)


def is_found(rng, step_ms, mean_gap_ms, schedule, occurrences):
    recurrence, real = parse_recurrence(schedule), []
    after_ms = START_MS + rng.randrange(21, 365) * DAY_MS
    for _ in range(occurrences):
        real.append(recurrence.next_span(real[-1][1] if real else after_ms, ZONE))
    spans = list(real)
    for start_ms, end_ms in random_spans(rng, step_ms, mean_gap_ms):
        if end_ms >= real[-1][0]:
            break
        if all(end_ms < first or last < start_ms for first, last in real):
            spans.append((start_ms, end_ms))
    pattern = find_recurrence(sorted(spans), ZONE, step_ms, START_MS)
    return pattern is not None and pattern.recurrence == recurrence


def main():
    rng = random.Random(0)
    print("step  random every  false patterns  ms a search  found at the 3rd  at the 4th")
    for step_ms, mean_gap_ms, hours in CASES:
        began_s = time.process_time()
        false = false_share(rng, step_ms, mean_gap_ms)
        cost_ms = (time.process_time() - began_s) * 1000 / (SERIES * ANOMALIES)
        trials = [days.format(hours) for days in SCHEDULES] * 50
        third, fourth = (
            sum(is_found(rng, step_ms, mean_gap_ms, each, count) for each in trials) / len(trials)
            for count in (3, 4)
        )
        step, gap = format_duration(step_ms), format_duration(mean_gap_ms)
        print(f"{step:>4}{gap:>14}{false:16.2%}{cost_ms:13.1f}{third:18.0%}{fourth:12.0%}")


if __name__ == "__main__":
    main()
