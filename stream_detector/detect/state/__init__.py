"""The layout of the models in memory, and their stored form."""
