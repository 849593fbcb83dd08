"""Files of time series.

A file becomes rows of strings (`files`), and those become `cells` with a meaning. `orientation`
finds the header and turns the table so that a row is a step. `columns`, or `records` for long
tables, events and pseudotime, tells the nodes from the labels, and `steps` puts the rows in order.
"""
