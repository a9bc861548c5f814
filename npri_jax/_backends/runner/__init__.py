"""Running a job: in NumPy or XLA, in tiles, on threads and on devices."""
