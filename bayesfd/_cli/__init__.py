"""The command line and its TOML specifications."""
