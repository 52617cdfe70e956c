"""From a reading to the broker, and the client's end of the topics."""
