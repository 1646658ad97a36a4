import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.config.history import HistorySettings
from stream_detector.core.errors import RunError
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import DAY_MS, EARLIEST_MS, HOUR_MS, LATEST_MS, MINUTE_MS
from stream_detector.detect.verdicts import VERDICT
from stream_detector.engine.history import History
from stream_detector.engine.history.rows import RAW

START_MS = 20_000 * DAY_MS
SHORT = HistorySettings(keep_raw="1d", keep_hours="3d", keep_days="10d")
KEPT = {"raw": (1, DAY_MS), "hour": (HOUR_MS, 3 * DAY_MS), "day": (DAY_MS, 10 * DAY_MS)}


def append(history, slots, time_ms, values, anomaly=False):
    slots, time_ms, values = np.broadcast_arrays(slots, np.atleast_1d(time_ms), values)
    verdicts = np.zeros(len(values), VERDICT)
    verdicts["value"], verdicts["anomaly"] = values, anomaly
    verdicts["expected"], verdicts["lower"], verdicts["upper"] = values + 1, values - 2, values + 4
    history.append(slots.astype(np.int32), time_ms.astype(np.int64), verdicts)


def everything(history, slot, resolution="raw"):
    return history.read(slot, EARLIEST_MS, LATEST_MS, resolution)


def stored_bytes(store):
    return sum(map(len, store.entries.values()))


@pytest.mark.parametrize("journal_rows", [4, 1024])
def test_values_come_back_exactly_and_roll_up(journal_rows):
    history = History(HistorySettings(), MemoryStore(), journal_rows)
    times = START_MS + np.array([0, 20, 60, 40, 80, 24 * 60]) * MINUTE_MS  # the fourth is late
    append(history, 3, times, [1, 2, 10, 6, 20, np.pi * 1e300], anomaly=times == times[4])

    assert everything(history, 3)["value"].tolist() == [1, 2, 6, 10, 20, np.pi * 1e300]
    assert history.read(3, times[1], times[3]).tolist() == [(times[1], 2, 3, 0, 6, False)]
    assert history.read(3, START_MS + 1, START_MS + HOUR_MS + 1, "hour").tolist() == [
        (START_MS, 3, 4, 1, 7, False, 3, 1, 6),
        (START_MS + HOUR_MS, 15, 16, 13, 19, True, 2, 10, 20),
    ]
    assert everything(history, 3, "day")[["count", "min"]].tolist() == [(5, 1), (1, np.pi * 1e300)]
    assert [len(everything(history, 99, resolution)) for resolution in KEPT] == [0, 0, 0]


STEPS = st.lists(
    st.tuples(
        st.sampled_from(["append", "append", "append", "forget"]),
        st.integers(0, 3),
        st.integers(1, 60),
        st.sampled_from(["nothing", "save_blocks", "save", "load"]),
    ),
    max_size=20,
)


@settings(max_examples=40)
@given(STEPS, st.integers(0, 2**32))
def test_reads_match_a_plain_list_whatever_the_cuts_and_saves(steps, seed):
    random = np.random.default_rng(seed)
    plain_store, store = MemoryStore(), MemoryStore()
    plain, history = History(SHORT, plain_store, 16), History(SHORT, store, 16)
    clocks, lists = [0, START_MS, START_MS, -START_MS], [[], [], [], []]
    for action, slot, count, then in steps:
        if action == "forget":
            plain.forget(slot)
            history.forget(slot)
            lists[slot] = []
            continue
        slots, times, values = random.integers(0, slot + 1, count), [], random.normal(size=count)
        for owner, value in zip(slots, values, strict=True):
            clocks[owner] += int(random.choice([1, 17, 300, 1000])) * MINUTE_MS
            times.append(clocks[owner])
            lists[owner].append((clocks[owner], value))
        append(plain, slots, times, values)
        for part in np.array_split(np.arange(count), 3):
            append(history, slots[part], np.array(times)[part], values[part])
            if then != "nothing":
                store.write(history.save_blocks() if then == "save_blocks" else history.save())
            if then == "load":
                history = History(SHORT, store, 16)

    for slot, pairs in enumerate(lists):
        for resolution, (period_ms, keep_ms) in KEPT.items():
            periods = {}
            for time_ms, value in pairs:
                if (
                    time_ms // period_ms
                    >= (clocks[slot] // HOUR_MS * HOUR_MS - keep_ms) // period_ms
                ):
                    periods.setdefault(time_ms // period_ms * period_ms, []).append(value)
            rows = everything(history, slot, resolution)
            assert rows.tobytes() == everything(plain, slot, resolution).tobytes()
            assert rows["time_ms"].tolist() == list(periods)
            assert rows["value"] == pytest.approx([np.mean(v) for v in periods.values()])
    store.write(history.save())
    plain_store.write(plain.save())
    assert store.entries == plain_store.entries


def test_blocks_written_ahead_of_a_crash_are_made_again():
    store = MemoryStore()
    history = History(SHORT, store, 16)
    times = START_MS + np.arange(200) * HOUR_MS
    append(history, 0, times[:50], 1.0)
    store.write(history.save())
    saved = everything(history, 0)
    append(history, 0, times[50:], 2.0)
    assert history.unsaved_bytes > 0
    store.write(ahead := history.save_blocks())
    assert history.unsaved_bytes == 0

    recovered = History(SHORT, store, 16)
    assert everything(recovered, 0).tolist() == saved.tolist()
    append(recovered, 0, times[50:], 2.0)
    assert recovered.save_blocks() == ahead


@pytest.mark.parametrize("count", [0, 5, 1000])
def test_a_series_moves_to_another_shard_and_carries_on(count):
    source, target = History(SHORT, MemoryStore(), 64), History(SHORT, MemoryStore(), 16)
    times = START_MS + np.arange(count + 50) * 25 * MINUTE_MS
    values = np.arange(count + 50.0)
    append(source, 2, times[:count], values[:count])
    append(target, 0, START_MS, 7.0)
    target.import_series(5, source.export_series(2))
    for later in (slice(0, 0), slice(count, None)):
        append(source, 2, times[later], values[later])
        append(target, 5, times[later], values[later])
        for resolution in KEPT:
            moved = everything(target, 5, resolution)
            assert moved.tolist() == everything(source, 2, resolution).tolist()
    assert everything(target, 0)["value"].tolist() == [7]


def test_each_series_ages_by_its_own_clock_and_the_store_stops_growing():
    store = MemoryStore()
    history = History(SHORT, store, 64)
    append(history, 0, np.arange(20) * HOUR_MS, 1.0)  # history from 1970
    append(history, 1, START_MS * 3, 1.0)  # a clock far ahead
    sizes = []
    for month in range(6):
        hours = np.arange(month * 768, (month + 1) * 768)
        append(history, 2, START_MS + hours * HOUR_MS, 1.0)
        store.write(history.save())
        sizes.append(stored_bytes(store))
    assert [len(everything(history, slot)) for slot in range(3)] == [20, 1, 25]
    assert max(sizes[3:]) <= max(sizes[:3]) * 1.1


def test_past_its_size_the_oldest_values_go_first():
    store = MemoryStore()
    history = History(HistorySettings(max_shard_mb=1), store, 4096)
    for minute in range(200):
        append(history, np.arange(1000), START_MS + minute * MINUTE_MS, float(minute))
        assert history.unsaved_bytes <= 2**20
    store.write(history.save())
    assert stored_bytes(store) <= 2**20 + 4096 * RAW.itemsize
    values = everything(history, 500)["value"].tolist()
    assert 80 < len(values) < 150
    assert values == list(range(200 - len(values), 200))
    assert everything(history, 500, "hour")["count"].tolist() == [60, 60, 60, 20]


def test_an_unknown_format_and_a_lost_block_are_refused():
    store = MemoryStore()
    history = History(SHORT, store, 4)
    append(history, 0, START_MS + np.arange(4), 1.0)
    store.write(history.save())
    store.write(dict.fromkeys(store.keys(b"h/raw/block/")))
    with pytest.raises(RunError, match="damaged"):
        everything(history, 0)
    store.write({b"h/version": b"3"})
    with pytest.raises(RunError, match="format"):
        History(SHORT, store)
