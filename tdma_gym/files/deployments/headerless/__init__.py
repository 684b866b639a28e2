"""Numbers with no header, which are read only where they allow one meaning.

`guessing.py` finds the numbers, and `matrix.py` reads them if they are a square of received powers.
Otherwise `guessing.py` tells what each column is, or asks. A wrong guess would give a wrong network
with no error, so every doubt ends in a question.
"""
