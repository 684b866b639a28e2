"""One frame, in which every node sends once: its solvers and its bounds."""
