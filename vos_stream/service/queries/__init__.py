"""The path of a query: read, gather from every shard, estimate, reply."""
