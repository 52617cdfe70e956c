"""`sixport backup` and `restore`. The daemon imports none of this."""
