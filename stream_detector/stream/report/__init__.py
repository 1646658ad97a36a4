"""The report stage: from the output topics to the report log and the receivers."""
