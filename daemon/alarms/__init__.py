"""Named conditions, and the user's thresholds that raise some of them."""

from daemon.alarms.registry import BUILT_IN, Alarms

__all__ = ["BUILT_IN", "Alarms"]
