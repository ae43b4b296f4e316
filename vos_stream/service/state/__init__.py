"""Shards, their checkpoints, and the checks that they still match their topic."""
