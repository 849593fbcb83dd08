"""Exact synchronous basins by binary decision diagrams.

`method` runs in the caller's process. The `diagrams` live in a `worker` process.
"""
