"""What the solvers and bounds share: the assignment problem, its searches, and time limits."""
