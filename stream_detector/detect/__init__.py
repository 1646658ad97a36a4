"""The models of each series: predictions, scores, thresholds and special models."""
