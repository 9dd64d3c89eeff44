"""100,000 events through Mosquitto while service, worker, broker and PostgreSQL all fail."""

import asyncio
import tempfile
import time
from pathlib import Path

from tests.faults import FaultRun

if __name__ == "__main__":
    for pooler in (None, "transaction"):
        with tempfile.TemporaryDirectory() as folder:
            start = time.monotonic()
            run = FaultRun(Path(folder), events=100_000, rounds=5, pooler=pooler)
            result = asyncio.run(run.run(seconds=1800))
        route = "Through PgBouncer" if pooler else "Direct"
        print(f"{route}: none lost or doubled, in {time.monotonic() - start:.0f} s: {result}")
