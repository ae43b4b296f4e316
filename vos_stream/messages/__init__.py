"""Events, queries and replies on the wire."""
