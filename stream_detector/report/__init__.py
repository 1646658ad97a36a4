"""The report log: each worker's queryable copy of the output topics."""
