"""Evaluation suites and the scoreboard. docs/scoring.md is the manual."""
