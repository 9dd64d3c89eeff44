import os
import sys

import pytest

from dia_agent import WorkerError
from dia_agent._base.launch import find_python


def test_a_real_python_is_found_where_python_is_embedded(monkeypatch):
    real = sys.executable
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi_python311")
    assert os.path.samefile(find_python(), real)
    for name in ("prefix", "base_prefix"):
        monkeypatch.setattr(sys, name, "/absent")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(WorkerError, match=r"uwsgi_python311' is none: set .* DIA_PYTHON"):
        find_python()
