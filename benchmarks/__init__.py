"""Timings. Run them from the repository's root on an idle machine; docs/performance.md has the results."""
