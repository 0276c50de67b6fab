"""Studies: from a TOML config to a result folder and its report."""
