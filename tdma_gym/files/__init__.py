"""Reading and writing networks, links, traffic, schedules and slotframes.

The modules here hold the public `read_*` and `write_*` functions, and `stored.py` our own versioned
formats. Other people's files go through `tables/`, which turns bytes into rows and numbers. Then
`deployments/` makes those a network, `traffic_tables/` traffic or flows, and `cell_tables/` a
slotframe.
"""
