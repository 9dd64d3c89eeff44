"""Events and requests through real processes that are killed and restarted at random.

Used by `test_faults.py` at a small size and by `benchmarks/faults.py` at full size.
"""

import asyncio
import json
import random
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress

import aiomqtt
import psutil

from dia_agent import Agent, Experiment, LogUnavailableError

from .adapters.peers import Client
from .helpers import DIA, sql
from .services import Mosquitto, PgBouncer, Postgres

EVENTS_A_USER = 4
UPTAKE = {"none": 0.1, "banner": 0.2, "email": 0.8}


class FaultRun:
    def __init__(self, folder, events, rounds, seed=0, pooler=None):
        """`pooler` is a mode of PgBouncer, to go through it."""
        self.pooler = pooler
        self.folder, self.users, self.rounds = folder, events // EVENTS_A_USER, rounds
        self.random, self.faults = random.Random(seed), Counter()
        self.fields = {
            "name": "faults",
            "instruments": list(UPTAKE),
            "budget": 10 * self.users,
            "batch_size": max(self.users // 20, 50),
            "outcome_rule": "sum",
        }
        self.instruments = defaultdict(set)  # Every answer that anybody got.
        self.returned, self.announced = set(), set()
        self.unreceipted, self.statuses = {}, Counter()
        self.sent, self.released = {}, 0

    async def run(self, seconds):
        """Returns counts of what happened, after asserting that nothing was lost or doubled."""
        toml = "".join(f"{name} = {json.dumps(value)}\n" for name, value in self.fields.items())
        (self.folder / "faults.toml").write_text(toml)
        with (
            Postgres() as self.postgres,
            Mosquitto(self.folder) as self.broker,
            ExitStack() as stack,
        ):
            self.direct = self.database = self.postgres.new_database()
            if self.pooler:
                pooler = stack.enter_context(PgBouncer(self.postgres, self.pooler))
                self.database = pooler.through(self.direct)
            self.start_service()
            try:
                async with asyncio.timeout(seconds), asyncio.TaskGroup() as tasks:
                    for work in (self.client(), self.backend(), self.chaos()):
                        tasks.create_task(work)
                self.service.terminate()
                assert await asyncio.to_thread(self.service.wait, 60) == 0
                return await self.audit()
            finally:
                self.service.kill()
                self.service.wait()

    def start_service(self):
        command = [
            DIA,
            "serve",
            "faults.toml",
            "--database",
            self.database,
            "--broker",
            self.broker.url,
        ]
        with (self.folder / "serve.log").open("a") as log:
            self.service = subprocess.Popen(command, cwd=self.folder, stderr=log)

    async def chaos(self):
        """Each fault strikes just after a new share of the users has been let in."""
        faults = []
        for _ in range(self.rounds):
            faults += self.random.sample(["serve", "worker", "broker", "postgres"], 4)
        faults.insert(0, "warm-up")
        for done, fault in enumerate(faults):
            before = self.released
            self.released = self.users * (done + 1) // (len(faults) + 1)
            wanted = EVENTS_A_USER * (
                before + self.random.uniform(0.1, 0.6) * (self.released - before)
            )
            while len(self.sent) - len(self.unreceipted) < wanted:
                await asyncio.sleep(0.005)
            if fault == "serve":
                self.service.kill()
                self.service.wait()
                self.start_service()
            elif fault == "worker":
                while not (children := psutil.Process(self.service.pid).children()):
                    self.released = min(self.released + 5, self.users)  # Until a batch is full.
                    await asyncio.sleep(0.2)
                with suppress(psutil.NoSuchProcess):
                    children[0].kill()
            elif fault != "warm-up":
                server = getattr(self, fault)
                await asyncio.to_thread(server.stop)
                await asyncio.sleep(self.random.uniform(0, 0.5))
                await asyncio.to_thread(server.start)
            self.faults[fault] += 1
        self.released = self.users

    async def backend(self):
        """Asks through the SDK for two users in three; MQTT asks for two in three as well."""
        async with Agent(Experiment(**self.fields), self.database, worker=False) as agent:
            done = 0
            while done < self.users:
                stop = min(self.released, done + 50)
                with suppress(LogUnavailableError):
                    for given in await agent.assign_many(n for n in range(done, stop) if n % 3):
                        self.instruments[given.unit_id].add(given.instrument)
                        self.returned.add(given.unit_id)
                    done = max(done, stop)
                await asyncio.sleep(0.01)

    async def client(self):
        """A service that sends again whatever has had no answer for a while."""
        asked = {}
        while self.unreceipted or len(self.announced) < self.users:
            client = Client(
                "127.0.0.1", self.broker.port, identifier="shop", clean_session=False, timeout=2
            )
            with suppress(aiomqtt.MqttError):
                async with client:
                    await client.subscribe(
                        [("dia/faults/receipts", 1), ("dia/faults/assignments", 1)]
                    )
                    listening = asyncio.create_task(self.listen(client))
                    try:
                        while not listening.done() and (
                            self.unreceipted or len(self.announced) < self.users
                        ):
                            await self.send_due(client, asked)
                    finally:
                        listening.cancel()
            await asyncio.sleep(0.1)

    async def send_due(self, client, asked):
        now = time.monotonic()
        for user in range(self.released):
            if user % 3 != 1 and str(user) not in self.announced and asked.get(user, 0) < now:
                asked[user] = now + 8
                await client.publish("dia/faults/requests", json.dumps({"unit_id": user}), qos=1)
        for event_id in [key for key, due in self.unreceipted.items() if due < now][:500]:
            if event_id in self.unreceipted:
                self.unreceipted[event_id] = now + 8
                await client.publish("dia/faults/outcomes", json.dumps(self.sent[event_id]), qos=1)
        await asyncio.sleep(0.01)

    async def listen(self, client):
        with suppress(aiomqtt.MqttError):
            async for message in client.messages:
                payload = json.loads(message.payload)
                if isinstance(payload, dict):
                    self.react(payload["unit_id"], payload["instrument"])
                    continue
                for receipt in payload:
                    self.statuses[receipt["status"]] += 1
                    self.unreceipted.pop(receipt["event_id"], None)

    def react(self, user, instrument):
        self.instruments[user].add(instrument)
        if user not in self.announced:
            self.announced.add(user)
            took = int(self.random.random() < UPTAKE[instrument])
            for part in range(EVENTS_A_USER):
                # Powers of ten: each digit of the sum says how often one event was counted.
                event = {"unit_id": user, "event_id": f"{user}/{part}", "outcome": 10**part}
                self.sent[event["event_id"]] = event | {"treatment": took}
                self.unreceipted[event["event_id"]] = 0

    async def audit(self):
        rows = await sql(self.direct, "SELECT * FROM dia_samples")
        assert len(rows) == self.users and self.returned <= self.announced
        assert {row["unit_id"]: {row["instrument"]} for row in rows} == self.instruments
        assert {row["outcome"] for row in rows} == {int("1" * EVENTS_A_USER)}
        assert set(self.statuses) <= {"stored", "duplicate"}
        assert not await sql(self.direct, "SELECT * FROM dia_rejects")
        assert "Traceback" not in (self.folder / "serve.log").read_text()
        del self.faults["warm-up"]
        return {
            "users": len(rows),
            "events": len(self.sent),
            "receipts": dict(self.statuses),
            "faults": dict(self.faults),
            "policies": len(await sql(self.direct, "SELECT * FROM dia_policies")),
        }
