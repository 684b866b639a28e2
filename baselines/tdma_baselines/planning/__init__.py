"""`plan`: a table for periodic flows, and proof of whether every node meets its target."""
