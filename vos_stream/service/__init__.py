"""The worker: ingestion, checkpoints, queries, metrics and health."""
