"""The families, their shared views and queries, and the sketch classes. See docs/architecture.md."""
