import gc

import pytest

from .faults import FaultRun


@pytest.mark.slow
async def test_nothing_is_lost_or_doubled_while_everything_fails(tmp_path, caplog):
    result = await FaultRun(tmp_path, events=4000, rounds=1, pooler="transaction").run(seconds=200)
    assert result["events"] == 4000
    assert result["faults"] == {"serve": 1, "worker": 1, "broker": 1, "postgres": 1}
    gc.collect()
    assert "never retrieved" not in caplog.text
