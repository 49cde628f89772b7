"""Speed against peers, and how the work scales. See docs/benchmarks.md."""
