"""Schedulers and bounds. docs/solvers.md explains how the parts fit."""
