"""The benchmark of filling one frame."""
