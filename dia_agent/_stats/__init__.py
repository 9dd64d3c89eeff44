"""The statistics in numpy. Nothing here knows SQL, MQTT, asyncio or a clock."""
