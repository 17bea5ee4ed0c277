"""flowgp as users install it: outside the checkout, and not editable."""

import subprocess

import pytest

from tests.support import QUICK, installed, results

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fit_and_a_sweep_run_from_an_empty_folder(tmp_path, source):
    flowgp = installed(tmp_path, source)
    (empty := tmp_path / "empty").mkdir()
    for arguments in (["output_dir=fit"], ["-m", "recipe=default,paper", "output_dir=sweep"]):
        subprocess.run([flowgp, *QUICK, *arguments], cwd=empty, check=True)
    assert (empty / "fit/model.flowgp").exists()
    assert results(empty / "sweep")["status"].tolist() == ["finished"] * 2
