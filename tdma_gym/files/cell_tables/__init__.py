"""Anyone's table with a row for each cell of a slotframe: its columns, and the rows that count.

Here "cell" has two senses: a slotframe's cell is a whole row of the table, and an argument `cell:
str` is the text in one of the table's cells.
"""
