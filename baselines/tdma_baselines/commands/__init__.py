"""The subcommands of `tdma-gym` that solve and score."""
