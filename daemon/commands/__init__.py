"""What is asked for, by a person over MQTT or by the policy."""
