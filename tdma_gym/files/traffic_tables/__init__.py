"""From a table of packets, or of periodic flows, to traffic or `Flows`.

`reading.py` finds the table in a file. `column_names.py` and `layout.py` tell which column holds
what, and `sheet.py` reads the columns as numbers. `packets.py` or `flows.py` then makes the result.
"""
