"""A read-only live page, and metrics for Prometheus on the same port."""
