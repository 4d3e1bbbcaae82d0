import os
import subprocess
import sysconfig
import venv
from pathlib import Path
from typing import NamedTuple

import pytest


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs `deepcollo` in this process, in an empty folder."""
    from deepcollo_core._cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


class Environment:
    """A new virtual environment, outside the checkout, with none of our packages in it.

    It borrows this environment's third-party packages, so nothing is downloaded.
    """

    def __init__(self, folder, borrowed):
        self.folder = folder
        venv.create(folder / "venv", symlinks=True)
        (site,) = folder.glob("venv/lib/python*/site-packages")
        (site / "borrowed.pth").write_text(str(borrowed))
        self.variables = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
        self.variables["PATH"] = f"{folder / 'venv' / 'bin'}{os.pathsep}{os.environ['PATH']}"

    def run(self, program, *arguments, code=0):
        command = [self.folder / "venv" / "bin" / program, *arguments]
        result = subprocess.run(
            command, cwd=self.folder, env=self.variables, capture_output=True, text=True
        )
        assert result.returncode == code, result.stdout + result.stderr
        return Outcome(result.returncode, result.stdout, result.stderr)

    def pip(self, command, *arguments):
        self.run("python", "-m", "pip", command, "--no-index", "--no-build-isolation", *arguments)


@pytest.fixture(scope="session")
def borrowed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("borrowed")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "deepcollo" not in entry.name and entry.suffix != ".pth":
            (folder / entry.name).symlink_to(entry)
    return folder


@pytest.fixture
def environment(tmp_path, borrowed):
    return Environment(tmp_path, borrowed)
