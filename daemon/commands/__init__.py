"""Commands, from a person over MQTT or from the policy: how they are admitted, run and answered."""
