"""The service's side of MQTT."""
