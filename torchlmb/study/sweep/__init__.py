"""Many scenarios, streamed in chunks to a Zarr store. Only a call to `sweep` loads zarr or dask."""

from torchlmb.study.sweep.run import SweepCounts, sweep

__all__ = ["SweepCounts", "sweep"]
