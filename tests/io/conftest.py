"""Commands that stop once their files are read, so that no test here compiles a solver."""

import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

from wpcn_jax.cli import check, offload, solve

NEAR_AND_FAR = "near,far\n1.2e-3,3.1e-4\n7.0e-4,4.4e-4\n1.9e-3,1.2e-4\n9.0e-4,2.6e-4\n"
_NETWORK = "--p-avg 0.5 --p-max 2 --noise=-70dBm"


class _Read(Exception):
    pass


class Commands:
    """It runs in a folder of its own, where gains.csv has four epochs of two nodes."""

    def __init__(self, command):
        self._command = command
        self.save("gains.csv", NEAR_AND_FAR)

    def save(self, name, content):
        if isinstance(content, str):
            Path(name).write_text(content, encoding="utf-8")
        elif isinstance(content, dict):
            scipy.io.savemat(name, content)
        else:
            np.save(name, content)
        return name

    def read(self, line):
        """What the command understood: its `problem`, and any `allocation` or `modes`."""
        with pytest.raises(_Read) as stop:
            pytest.fail(self._run(line).err)
        return stop.value.args[0]

    def refusal(self, line):
        outcome = self._run(line)
        assert outcome.status == 2
        return outcome.err.partition("Error: ")[2]

    def follow(self, line, cause, flags):
        """The result of adding these flags, each of which the refusal must have named."""
        message = self.refusal(line)
        assert re.search(cause, message), message
        for flag in re.findall(r"--[\w-]+", flags):
            assert re.search(rf"{flag}(?![\w-])", message), message
        return self.read(f"{line} {flags}")

    def _run(self, line):
        return self._command(*shlex.split(line), *_NETWORK.split() * ("offload" not in line))


@pytest.fixture
def wpcn_reads(command, monkeypatch, tmp_path):
    def stop(**found):
        raise _Read(SimpleNamespace(**found))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(solve, "_solved", lambda problem, *_: stop(problem=problem))
    monkeypatch.setattr(check, "_judge", lambda _, allocation, *__: stop(allocation=allocation))
    monkeypatch.setattr(
        offload, "_solved", lambda p, rivals, _: stop(problem=p, modes=rivals.get("yours"))
    )
    return Commands(command)
