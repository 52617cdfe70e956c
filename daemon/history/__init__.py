"""The instrument's own record: events always, and with [history] the trend and the volts around alarms."""
