"""A Bayesian structural time series, with a calendar chosen by spike and slab."""
