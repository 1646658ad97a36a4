"""One module for each look-back method."""
