"""Times against the peers, and growth with size: the figures of docs/reference/performance.md."""
