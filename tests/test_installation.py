"""flowgp as users install it: outside the checkout, and not editable."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import QUICK, ROOT, require, results

pytestmark = pytest.mark.slow
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fit_and_a_sweep_run_from_an_empty_folder(tmp_path, source):
    venv.create(home := tmp_path / "venv", symlinks=True)
    (empty := tmp_path / "empty").mkdir()
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT], check=True)
        (wanted,) = tmp_path.glob("*.whl")
    else:
        require((ROOT / ".git").exists(), "a git checkout")
        wanted = f"git+{ROOT.as_uri()}"
    # The new environment borrows the dependencies. A folder named in a .pth file has its own .pth
    # files ignored, so the editable flowgp stays out.
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin/python"
    subprocess.run(
        [python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, wanted], check=True
    )
    where = subprocess.check_output([python, "-c", "import flowgp; print(flowgp)"], cwd=empty)
    assert str(home) in where.decode()

    for arguments in (["output_dir=fit"], ["-m", "recipe=default,paper", "output_dir=sweep"]):
        subprocess.run([home / "bin/flowgp", *QUICK, *arguments], cwd=empty, check=True)
    assert (empty / "fit/model.flowgp").exists()
    assert results(empty / "sweep")["status"].tolist() == ["finished"] * 2
