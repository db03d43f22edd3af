"""Observations that stay on the workers of a Dask cluster, in blocks of whole rows.

`loading` cuts Dask collections into shards, `cluster` sends calls to them, and `reductions` and
`splitting` turn their answers into what solvers ask for. Dask is imported on first use.
"""

from manilr.observations.sharded.loading import observe, observe_entries

__all__ = ["observe", "observe_entries"]
