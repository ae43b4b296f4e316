"""Events, queries and replies on the wire, and edge files on disk."""
