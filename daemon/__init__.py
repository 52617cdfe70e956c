"""The sixport service: settings, poll loop, commands, store, spool, outputs and command line."""

from calib.moved import redirect

MOVED = {
    "advice": "settings.advice",
    "autopilot": "commands.autopilot",
    "broker": "mqtt.broker",
    "broker:encode": "payloads:encode",
    "client": "mqtt.client",
    "clock": "runtime.clock",
    "drift": "measuring.drift",
    "embedded_broker": "mqtt.embedded_broker",
    "instrument": "measuring.instrument",
    "jobs.acquire": "jobs.acquisition",
    "jobs.acquire:Bench": "jobs.acquisition:Acquisition",
    "memory": "runtime.memory",
    "monitor": "alarms.monitor",
    "notify": "runtime.notify",
    "outbox": "mqtt.outbox",
    "pacing": "runtime.pacing",
    "policy": "commands.policy",
    "poller": "measuring.poller",
    "poller:Probe": "measuring.poller:LoadRequest",
    "publisher": "mqtt.publisher",
    "readings": "measuring.readings",
    "thresholds": "alarms.thresholds",
}

__getattr__ = redirect(__name__, MOVED)
