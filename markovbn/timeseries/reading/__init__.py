"""Files of time series.

`series` tells the kind of a file, and `text`, `workbook` or `arrays` turns it into rows of strings.
Those become cells with a meaning, in the vocabulary of `words`. `layout` finds the header, turns
the table so that a row is a step, and tells the nodes from the labels; `records` does the last for
long tables, events and pseudotime. `steps` puts the rows in order. `table` defines what these
stages hand on.
"""
