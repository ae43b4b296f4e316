"""Client settings, topic administration and the embedded broker."""
