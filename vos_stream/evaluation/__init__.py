"""Accuracy measurement and sizing."""
