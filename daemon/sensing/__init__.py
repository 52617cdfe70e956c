"""From each sweep to its results, in a child process."""
