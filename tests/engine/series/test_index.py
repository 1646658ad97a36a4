import numpy as np
import pytest

from stream_detector.engine.series.index import NO_SLOT, SlotIndex


@pytest.mark.parametrize("bits", [8, 34, 64], ids=["all collide", "many collide", "few collide"])
def test_the_index_agrees_with_a_dictionary(bits):
    rng, index, plain = np.random.default_rng(bits), SlotIndex(), {}
    ids = np.unique(rng.integers(0, 2**bits, 300, np.uint64))
    for slot, series_id in enumerate(rng.choice(ids, 1000).tolist()):
        if series_id not in plain:
            index.add(series_id, slot)
            plain[series_id] = slot
        elif slot % 3 == 0:
            index.remove([series_id])
            del plain[series_id]
        if slot % 7 == 0:
            assert index.find(ids).tolist() == [plain.get(each, NO_SLOT) for each in ids.tolist()]
