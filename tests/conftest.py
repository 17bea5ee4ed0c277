import copy
import gc
import logging
import os
import signal
import sys
from pathlib import Path

import pytest

from flowgp.environment import switch_off_calls_out

switch_off_calls_out()
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["COLUMNS"] = "100"  # a narrower terminal's tables leave figures out
gc.set_threshold(100_000)  # with all these libraries loaded, each collection is slow
signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's background job ignores it


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left alone with them at the end."""
    longest = ["test_tutorials", "test_slurm", "test_single_fit"]
    items.sort(key=lambda item: (item.path.stem not in longest, "slow" not in item.keywords))


@pytest.fixture(autouse=True)
def _own_draws(request, monkeypatch):
    """A test draws from a copy of its module's `RNG`, so its data are the same in any order."""
    if hasattr(request.module, "RNG"):
        monkeypatch.setattr(request.module, "RNG", copy.deepcopy(request.module.RNG))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Sweeps then do without Ray."""
    from flowgp.cli.main import main
    from flowgp.sweep import execution
    from tests.support import Ran
    from tests.sweep import in_process

    monkeypatch.setattr(execution, "run", in_process.run)
    monkeypatch.chdir(tmp_path)
    root = logging.getLogger()  # which a command may set up as its own
    monkeypatch.setattr(root, "handlers", list(root.handlers))
    level = root.level
    monkeypatch.setattr(sys, "path", list(sys.path))  # a user's own code adds its folder

    def call(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return Ran(code, *capsys.readouterr())

    def succeeds(*arguments):
        ran = call(*arguments)
        assert ran.code == 0, ran.out + ran.err
        return ran

    call.ok = succeeds
    yield call
    root.setLevel(level)
    for name, module in list(sys.modules.items()):
        if Path(vars(module).get("__file__") or "/").is_relative_to(tmp_path):
            del sys.modules[name]


@pytest.fixture
def planned(cli, monkeypatch):
    """Gives the plan of a sweep's dry run, and what the command has printed."""
    from flowgp.sweep import grid

    plans, plan = [], grid.plan
    monkeypatch.setattr(grid, "plan", lambda *given: plans.append(plan(*given)) or plans[-1])

    def dry_run(*overrides):
        ran = cli("-m", "dry_run=true", *overrides)
        assert ran.code == 0, ran.err
        return plans[-1], ran

    return dry_run


@pytest.fixture
def unrun(cli, monkeypatch):
    """The command, except that a sweep only writes its folder. That needs no Ray."""
    from flowgp.sweep import driver

    monkeypatch.setattr(driver, "_finish_or_queue", lambda state, *_: state.close())

    def call(*arguments, code=0):
        ran = cli(*arguments, "tracking.enabled=false")
        assert ran.code == code, ran.err
        return ran

    return call
