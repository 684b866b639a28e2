"""Plumbing: compiling, array types, limits, imports, atomic writes and the wording of options."""
