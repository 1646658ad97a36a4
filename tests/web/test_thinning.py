import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.web.peers.history import thin

ROW = np.dtype([("time_ms", "i8"), ("value", "f8"), ("anomaly", "?")])


@given(st.integers(1, 3000), st.integers(10, 500), st.integers(0, 2**32))
def test_thinning_keeps_the_order_the_extremes_the_end_and_a_lone_anomaly(count, most, seed):
    random = np.random.default_rng(seed)
    rows = np.zeros(count, ROW)
    rows["time_ms"], rows["value"] = np.arange(count), random.normal(size=count)
    rows["anomaly"][random.integers(count)] = True
    kept = thin(rows, most)
    assert len(kept) <= most
    assert np.all(np.diff(kept["time_ms"]) > 0)
    assert np.ptp(kept["value"]) == np.ptp(rows["value"])
    assert (kept["time_ms"][-1], kept["anomaly"].sum()) == (count - 1, 1)
