"""The search for pair prices. `bounds/recheck.py` says what they prove, and has the last word.

Nothing here has to be exact: it only suggests prices, so it works in single precision.
"""
