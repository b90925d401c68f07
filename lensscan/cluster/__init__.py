"""Run Dask tasks in this process, or on local, batch and already running clusters with their dashboard."""

MOST_WORKERS = 10_000  # local processes, or batch jobs; ten times what one scheduler can feed


class ClusterError(OSError):
    """The cluster cannot do the work. What is finished stays in the store."""
