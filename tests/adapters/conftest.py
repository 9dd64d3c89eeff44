import sys

import pytest

from dia_agent.adapters._cli import main


@pytest.fixture
def dia(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, in a scratch folder. Returns its output, or its error."""
    monkeypatch.chdir(tmp_path)
    for name in ("DIA_DATABASE", "DIA_EXPERIMENT", "DIA_BROKER", "DIA_DEBUG"):
        monkeypatch.delenv(name, raising=False)

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["dia", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == code, out + err
        return err if code else out

    return call
