"""Numbers with no header, which are read only where they allow one meaning.

`rows.py` finds the numbers. `matrix.py` reads them if they are a square of received powers.
Otherwise `columns.py` guesses what each column is, or asks. A wrong guess would give a wrong
network with no error, so every doubt ends in a question.
"""
