"""Wire and file formats, read into batches."""
