"""The benchmark of delivering traffic."""
