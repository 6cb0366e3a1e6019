"""`make bench`: each of our figures beside a fixed baseline, in one run. docs/performance.md has the method."""
