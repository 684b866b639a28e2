"""Files that say where the radios stand."""
