"""Reading and writing networks and schedules. docs/networks.md describes the formats."""
