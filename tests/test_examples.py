import os
import re
import subprocess
import sys

import httpx
import pytest

from .helpers import run, until
from .services import ROOT, binary, free_port, wait_for_port


def example(name, folder):
    return run(sys.executable, ROOT / "examples" / name, cwd=folder).stdout


@pytest.mark.slow
def test_the_jobs_replay(tmp_path):
    binary("mosquitto", "mosquitto")
    output = example("jobs_replay.py", tmp_path)
    effect, error = map(float, re.search(r"replay +(\S+) \(standard error (.*)\)", output).groups())
    assert "whole study -0.1022 (standard error 0.0755)" in output and "users: from the" in output
    assert abs(effect + 0.1022) < 3 * error < 0.25


@pytest.mark.slow
def test_the_custom_estimator(tmp_path):
    output = example("custom_estimator.py", tmp_path)
    assert abs(float(re.search(r"spend by ([\d.]+);", output)[1]) - 2) <= 0.1
    assert float(re.search(r"'banner': ([\d.e-]+)", output)[1]) < 0.05


@pytest.mark.slow
def test_the_dose_response_curve(tmp_path):
    output = example("dose_response.py", tmp_path)
    assert "After 1000 users, the policy is from the search" in output and "warm" not in output
    points = re.findall(r"(\S+) to (\S+); the truth is (.*)\.", output)
    assert len(points) == 4
    for low, high, truth in (map(float, point) for point in points):
        assert low - 0.04 < truth < high + 0.04 and high - low < 0.25
    assert "The outcome by dose" in (tmp_path / "dia-doses.html").read_text()


@pytest.mark.slow
def test_the_dask_simulation(tmp_path):
    output = example("dask_simulation.py", tmp_path)
    uniform, adaptive = map(float, re.findall(r"standard error (.*)", output))
    assert adaptive < uniform and "The same without Dask: True" in output


@pytest.mark.slow
def test_the_text_nudges(tmp_path):
    alone, embedded = map(
        float, re.findall(r"efficiency (.*)", example("text_nudges.py", tmp_path))
    )
    assert embedded > alone + 0.04


@pytest.mark.slow
async def test_the_fastapi_backend(broker, sqlite):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "examples.fastapi_app:app", "--port", str(port)]
    settings = os.environ | {"DIA_BROKER": broker.url, "DIA_DATABASE": sqlite}
    server = subprocess.Popen(command, cwd=ROOT, env=settings)
    try:
        wait_for_port(port, server)
        with httpx.Client(
            base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30
        ) as client:
            assert client.get("/nudge/u?visits=3").json() == client.get("/nudge/u").json()
            assert client.get(f"/nudge/{'u' * 300}").status_code == 422
            event = '{"unit_id": "u", "treatment": 1, "outcome": 12.5}'
            options = f"-h 127.0.0.1 -p {broker.port} -q 1 -t dia/membership/outcomes -m".split()
            run(binary("mosquitto_pub", "mosquitto-clients"), *options, event)
            await until(lambda: client.get("/estimate").json()["n"] == 1)
    finally:
        server.terminate()
        server.wait(30)


@pytest.mark.slow
def test_the_campaign(tmp_path):
    output = example("campaign.py", tmp_path)
    effect, error = (
        float(re.search(rf"{name} +(\S+)\n", output)[1]) for name in ("  effect", "standard error")
    )
    assert "Conclusive" in output and abs(effect - 30) < 3 * error < 9
    last = output.partition("Wave 'week-3' has 9,000 users")[2]
    assert int(re.search(r"letter +(\S+)", last)[1].replace(",", "")) > 3500
