"""Files of any format, read into batches."""
