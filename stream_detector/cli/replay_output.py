"""Verdicts as `replay` shows them: JSON Lines, or the charts of a report."""

import numpy as np
import orjson

from stream_detector.engine.catalog import Catalog
from stream_detector.engine.rows import Judged
from stream_detector.times import format_time

_FIELDS = ("value", "anomaly", "expected", "lower", "upper", "score", "threshold")


def verdict_lines(catalog: Catalog, judged: Judged) -> list[bytes]:
    """One JSON object for each usable value."""
    slots, verdicts = judged.rows.slots[judged.usable].tolist(), judged.verdicts.rows[judged.usable]
    names = {slot: catalog.series(slot)._asdict() for slot in set(slots)}
    times, which = np.unique(judged.rows.time_ms[judged.usable], return_inverse=True)
    stamps = [format_time(time_ms) for time_ms in times.tolist()]
    return [
        orjson.dumps(
            {**names[slot], "timestamp": stamps[at], **dict(zip(_FIELDS, figures, strict=True))}
        )
        for slot, at, figures in zip(
            slots, which.tolist(), verdicts[list(_FIELDS)].tolist(), strict=True
        )
    ]
