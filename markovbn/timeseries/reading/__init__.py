"""Files of time series.

A file becomes rows of strings (`files`), and those become `cells` with a meaning. `layout` finds
the header, turns the table so that a row is a step, and tells the nodes from the labels; `records`
does the last for long tables, events and pseudotime. `steps` puts the rows in order.
"""
