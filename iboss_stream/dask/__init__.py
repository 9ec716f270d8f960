"""Selection on a Dask cluster: one selector for each partition, merged as a tree.

Tasks are pure functions that return saved states. So only states cross the network, a task that runs
twice counts once, and the tree's fixed shape makes the result the same under any scheduling.
"""

from iboss_stream.dask._select import select, select_files

__all__ = ["select", "select_files"]
