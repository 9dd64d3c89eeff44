"""Ways into the agent from outside: MQTT, OpenFeature, files and the command line."""
