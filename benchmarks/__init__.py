"""Times against the peers, and growth with size. Run ``tox -e benchmarks``; docs/reference/performance.md has the figures."""
