import json
import shlex
from typing import NamedTuple

import pytest

from torchode._cli import main


class Answer(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    def mistake(self):
        """The one line that a refused command prints."""
        assert self.status != 0
        assert self.err.startswith("torchode: error: ")
        assert self.err.count("\n") == 1, self.err
        return self.err


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # so that sys.path is restored afterwards

    def run(line):
        status = main(shlex.split(line) if isinstance(line, str) else line)
        return Answer(status, *capsys.readouterr())

    return run
