"""The sixport service: settings, poll loop, commands, store, spool, outputs and command line."""
