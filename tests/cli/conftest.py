import shutil
from dataclasses import dataclass

import pytest

import xcolloc
from xcolloc.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def world():
    return xcolloc.synthetic.world(
        steps=730,
        shape=(4, 6),
        error_std=[0.3, 0.5, 0.8, 0.6],
        error_correlation={("c", "d"): 0.5},
        truth_memory=0.7,
        offset=8,
    )


@pytest.fixture(scope="session")
def originals(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name, da in world.products.items():
        da.assign_attrs(units="mm/day").rename("precip").to_netcdf(folder / f"{name}.nc")
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    """The working directory, with a.nc to d.nc."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(originals, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def run(capsys):
    """Run a line, split at spaces, and then any further words as they are."""

    def run(line, *words):
        status = main([*line.split(), *map(str, words)])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(run, folder):
    """Run a line that must fail in one line and change no file, and return that line."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    def refused(line, *words):
        before = contents()
        outcome = run(line, *words)
        assert outcome.status in (1, 2)
        assert outcome.err.startswith("xcolloc: error: ")
        assert outcome.err.count("\n") == 1
        assert contents() == before
        return outcome.err

    return refused
