"""Outcomes in and assignments out over MQTT. See docs/mqtt.md."""

from ._bridge import MqttBridge

__all__ = ["MqttBridge"]
