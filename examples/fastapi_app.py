"""A backend that asks for nudges over HTTP, and hears outcomes over MQTT.

    DIA_BROKER=mqtt://localhost uvicorn examples.fastapi_app:app
    curl 'localhost:8000/nudge/user-42?visits=3'
    mosquitto_pub -q 1 -t dia/membership/outcomes \
        -m '{"unit_id": "user-42", "treatment": 1, "outcome": 12.5}'
    curl localhost:8000/estimate
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, HTTPException

from dia_agent import Agent, Experiment, InputError
from dia_agent.adapters.mqtt import MqttBridge

experiment = Experiment(
    name="membership",
    instruments=["none", "banner", "email"],
    covariates={"visits": "number"},
    control="none",
    budget=5000,
    fallback="none",
)
database = os.environ.get("DIA_DATABASE", "sqlite:///log.db")
agent = Agent(experiment, database, timeout=2, on_unavailable="fallback")


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    # With several uvicorn workers, leave the bridge out and run one `dia serve` beside them.
    async with agent, MqttBridge(agent, os.environ["DIA_BROKER"]):
        yield


app = FastAPI(lifespan=lifespan)


@app.get("/nudge/{user}")
async def nudge(user: str, visits: int | None = None) -> dict[str, str]:
    try:
        return {"nudge": (await agent.assign(user, {"visits": visits})).instrument}
    except InputError as error:
        raise HTTPException(422, str(error)) from error


@app.get("/estimate")
async def estimate() -> dict[str, Any]:
    return (await agent.estimate()).to_dict()
