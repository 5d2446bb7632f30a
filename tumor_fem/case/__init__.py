"""The case file: from TOML to a problem."""
