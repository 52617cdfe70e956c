"""A read-only live page."""
