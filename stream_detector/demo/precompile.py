"""Compiles the decoder into the shared cache while the worker compiles the models.

On a first start with a second core, the worker then finds the decoder ready.
"""

import numpy as np

from stream_detector.config.root import Config
from stream_detector.engine.series.sharding import Sharder
from stream_detector.ingest.decoder import Decoder

if __name__ == "__main__":
    config = Config()
    value = b'{"metric": "m", "labels": {}, "timestamp": 1700000000, "value": 1}'
    batch = Decoder(config.input).decode("", [value], np.zeros(1, np.int64)).batch
    Sharder(config).route(batch.in_time_order())
