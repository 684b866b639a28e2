"""Methods that make schedules. docs/schedulers.md explains how the parts fit."""
