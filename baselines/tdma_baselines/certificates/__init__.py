"""`Bound`, its file, and the independent rechecker of a bound on traffic."""
