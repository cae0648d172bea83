"""The queue, and running its jobs."""
