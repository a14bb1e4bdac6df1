"""From a case file in TOML to a problem with its options."""
