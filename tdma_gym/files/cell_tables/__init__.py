"""Anyone's table of cells: its columns, and the rows in which a node sends to its sink."""
