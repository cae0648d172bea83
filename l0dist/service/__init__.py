"""The job queue, its dispatcher, its HTTP API and its client."""
