"""From anomalous values to incidents, alerts and commands."""
