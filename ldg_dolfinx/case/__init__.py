"""Case files: from TOML to the library's objects."""
