import asyncio
import gc

from dia_agent._base.tasks import shielded


async def test_work_outlasts_its_caller_and_fails_in_silence(caplog):
    began, may_fail, failed = (asyncio.Event() for _ in range(3))

    async def work():
        began.set()
        await may_fail.wait()
        asyncio.get_running_loop().call_later(0, failed.set)
        raise OSError("too late to matter")

    caller = asyncio.create_task(shielded(work()))
    await began.wait()
    caller.cancel()
    await asyncio.wait([caller])
    may_fail.set()
    await failed.wait()
    assert caller.cancelled()
    del caller
    gc.collect()
    assert not caplog.records
