"""Other services on the broker."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager, suppress

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ..helpers import until

V5 = {"protocol": aiomqtt.ProtocolVersion.V5}


class Client(aiomqtt.Client):
    """aiomqtt's own never reads why it was dropped, and asyncio reports that as a lost error."""

    async def __aexit__(self, *raised):
        try:
            await super().__aexit__(*raised)
        finally:
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()


class Peer:
    def __init__(self, client, root):
        self.client, self.root = client, root
        self.heard = {"assignments": [], "receipts": [], "policy": []}
        self.replies = []
        """The topic below `replies/`, the correlation data and the content of each."""

    async def send(self, topic, payload, retain=False, **properties):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        own = Properties(PacketTypes.PUBLISH) if properties else None
        for name, value in properties.items():
            setattr(own, name, value)
        await self.client.publish(f"{self.root}/{topic}", payload, 1, retain, own)

    async def hear(self, topic, count):
        heard = self.replies if topic == "replies" else self.heard[topic]
        await until(lambda: len(heard) >= count)
        return heard

    async def listen(self):
        with suppress(aiomqtt.MqttError):  # The broker has gone.
            await self._listen()

    async def _listen(self):
        async for message in self.client.messages:
            payload, topic = json.loads(message.payload), message.topic.value
            if "/replies/" in topic:
                correlation = getattr(message.properties, "CorrelationData", None)
                self.replies.append((topic.partition("/replies/")[2], correlation, payload))
            else:
                heard = self.heard[topic.rpartition("/")[2]]
                heard += payload if isinstance(payload, list) else [payload]


@asynccontextmanager
async def peer(broker, root="dia/trial", replies="#", **options):
    options = {"identifier": f"peer{uuid.uuid4().hex[:8]}"} | options
    async with Client("127.0.0.1", broker.port, **options) as client:
        service = Peer(client, root)
        topics = [*service.heard, f"replies/{replies}"]
        await client.subscribe([(f"{root}/{topic}", 1) for topic in topics])
        listening = asyncio.create_task(service.listen())
        try:
            yield service
        finally:
            listening.cancel()


async def stored(agent, count):
    async def reached():
        return (await agent.status()).events["stored"] >= count

    await until(reached)
