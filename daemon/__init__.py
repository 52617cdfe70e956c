"""The sixport service: settings, poll loop, commands, store, spool, outputs and command line."""

from calib.moved import redirect

MOVED = {
    "autopilot": "commands.autopilot",
    "broker": "mqtt.broker",
    "broker:encode": "payloads:encode",
    "client": "mqtt.client",
    "drift": "measuring.drift",
    "embedded_broker": "mqtt.embedded_broker",
    "instrument": "measuring.instrument",
    "jobs.acquire": "jobs.acquisition",
    "jobs.acquire:Bench": "jobs.acquisition:Acquisition",
    "monitor": "alarms.monitor",
    "outbox": "mqtt.outbox",
    "policy": "commands.policy",
    "poller": "measuring.poller",
    "poller:Probe": "measuring.poller:LoadRequest",
    "publisher": "mqtt.publisher",
    "readings": "measuring.readings",
    "thresholds": "alarms.thresholds",
}

__getattr__ = redirect(__name__, MOVED)
