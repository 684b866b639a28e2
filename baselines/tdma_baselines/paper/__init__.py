"""The paper's experiments, run again. docs/paper.md sets the results beside its claims."""
