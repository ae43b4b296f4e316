"""Speed, memory and search quality, beside the peers. docs/performance.md has the method."""
