"""From a scan to its image: the pipeline, its planner, work directory, result and record."""
