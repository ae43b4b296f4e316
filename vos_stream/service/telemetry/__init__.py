"""Metrics, logs and health probes."""
