"""From a file of positions or of measured links to a network's sinks and clusters.

`shapes.py` picks a reader from `positions/`, `links/` or `headerless/`. Each gives a `Survey` of
the radios, of which `forming/` makes a network.
"""
