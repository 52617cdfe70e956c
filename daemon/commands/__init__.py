"""Commands over MQTT: their arguments, their guards and what they do."""
