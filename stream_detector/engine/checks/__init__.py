"""Checks beside the models: rules, silence and roll-ups."""
