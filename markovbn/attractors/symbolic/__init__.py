"""Exact synchronous basins by binary decision diagrams.

Three modules run in the caller's process. `method` turns answers into a `Basins`, `process` gets
them from a worker process within the limits, and `order` proposes orders of the variables.

The others run in the worker. They import neither NumPy nor any module that does, so that the worker
starts quickly. `space` holds networks and sets of states as diagrams, and `basins` finds the basins
and transient times of a network as it stands. `search` first takes the network apart, to get the
weights and the activities. `worker` answers the caller's questions with these.
"""
