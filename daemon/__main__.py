"""`python -m daemon` is the same as `sixport`."""

from daemon.cli import main

main()
