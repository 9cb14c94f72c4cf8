"""From frames to sums per pixel: one kernel, and one driver for threads and dask."""
