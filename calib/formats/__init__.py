"""The files that users bring and that sixport stores."""
