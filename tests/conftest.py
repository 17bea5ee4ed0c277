import gc
import logging
import os

import pytest

from flowgp.environment import switch_off_calls_out

switch_off_calls_out()
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # with all these libraries loaded, each collection is slow


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left alone with them at the end."""
    longest = ["test_slurm", "test_single_fit"]
    items.sort(key=lambda item: (item.path.stem not in longest, "slow" not in item.keywords))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Sweeps need `support.run`."""
    from flowgp.cli.main import main
    from tests.support import Ran

    monkeypatch.chdir(tmp_path)
    root = logging.getLogger()  # which a command may set up as its own
    monkeypatch.setattr(root, "handlers", list(root.handlers))
    level = root.level

    def call(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return Ran(code, *capsys.readouterr())

    yield call
    root.setLevel(level)
