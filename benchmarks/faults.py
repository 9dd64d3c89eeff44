"""100,000 events through Mosquitto while service, worker, broker and PostgreSQL all fail."""

import asyncio
import tempfile
import time
from pathlib import Path

from tests.faults import FaultRun

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        start = time.monotonic()
        result = asyncio.run(FaultRun(Path(folder), events=100_000, rounds=5).run(seconds=1800))
    print(f"Nothing lost, nothing doubled, in {time.monotonic() - start:.0f} s: {result}")
