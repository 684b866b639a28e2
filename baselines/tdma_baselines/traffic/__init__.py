"""Traffic: its bound, exact optimum and schedulers. See docs/bounds.md and docs/schedulers.md."""
