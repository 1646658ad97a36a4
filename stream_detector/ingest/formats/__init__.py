"""One module for each wire format. Each reads a record into `Rows`."""
