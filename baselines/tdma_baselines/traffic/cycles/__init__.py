"""Tables of cells that are repeated: the cycle that they serve, and the searches for them."""
