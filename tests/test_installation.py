"""flowgp as users install it: outside the checkout, and not editable."""

import re
import subprocess

import pytest
import yaml

from flowgp import __version__
from tests.support import QUICK, ROOT, installed, results


def test_the_citation_and_the_changelog_name_the_last_release():
    last = re.findall(r"(?m)^## (\d.*)", (ROOT / "CHANGELOG.md").read_text())[0]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == last
    assert __version__ == last or ".dev" in __version__


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fit_and_a_sweep_run_from_an_empty_folder(tmp_path, source):
    flowgp = installed(tmp_path, source)
    assert list(tmp_path.glob("venv/lib/*/site-packages/flowgp/py.typed"))
    (empty := tmp_path / "empty").mkdir()
    for arguments in (["output_dir=fit"], ["-m", "recipe=default,paper", "output_dir=sweep"]):
        subprocess.run([flowgp, *QUICK, *arguments], cwd=empty, check=True)
    assert (empty / "fit/model.flowgp").exists()
    assert results(empty / "sweep")["status"].tolist() == ["finished"] * 2
