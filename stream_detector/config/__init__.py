"""Settings: one module for each part of the TOML file."""
