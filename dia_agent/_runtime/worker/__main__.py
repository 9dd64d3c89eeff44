"""The worker's process: takes pickled calls on standard input and answers on standard output.

Only its parent writes to that pipe.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
import traceback

import cloudpickle

from ..._base.errors import DiaError
from ..._base.install import naming_the_install
from ..._base.launch import GREETING, VERSION


def _follow_parent(parent: int) -> None:
    """End this process soon after its parent ends, even in the middle of a job."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What an estimator prints must not get into the answers.
    answers.write(GREETING + f"{VERSION}\n".encode())
    answers.flush()
    if hasattr(os, "nice"):
        os.nice(5)  # Assignment comes first.
    threading.Thread(target=_follow_parent, args=(os.getppid(),), daemon=True).start()
    while True:
        try:
            call = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            with naming_the_install():
                answer = cloudpickle.dumps((pickle.loads(call)(), None, None))
        except Exception as error:
            text = str(error) if isinstance(error, DiaError) else f"{type(error).__name__}: {error}"
            answer = pickle.dumps((None, text, traceback.format_exc()))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    try:
        main()
    except (BrokenPipeError, pickle.UnpicklingError):  # The parent ended in the middle of a call.
        os._exit(1)
