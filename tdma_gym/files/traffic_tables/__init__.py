"""From a table of packets, or of periodic flows, to traffic."""
