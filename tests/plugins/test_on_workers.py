from pathlib import Path

import pandas as pd
import pytest

from flowgp import registry
from tests.plugins import examples
from tests.support import ONE_WORKER, QUICK, package, results, run

FAULTY = """
class Faulty(Shear):
    def forward(self, z):
        return z, z.new_zeros(len(z), 1)
"""


@pytest.mark.slow
def test_a_glob_sweeps_every_flow_on_ray_and_a_faulty_one_fails_alone(tmp_path):
    source, site = Path(examples.__file__).read_text() + FAULTY, tmp_path / "site"
    flows = {"shear": "Shear", "faulty": "Faulty"}
    env = package(site, "my-plugins", source, flows=flows, kernels={"cauchy": "cauchy"})
    package(site, "half-baked", "import a_library_that_is_missing", kernels={"broken": "g"})
    chosen = ["flow=glob(*)", "kernel=cauchy", "kernel.power=3", "prior=saas", "prior.alpha=0.2"]
    where = ["tracking.enabled=false", ONE_WORKER, "output_dir=out"]
    run(tmp_path, "-m", *QUICK, *chosen, *where, env=env, code=1)

    table = results(tmp_path / "out").set_index("flow")
    assert set(table.index) == {*registry.installed("flow"), "nsf", *flows}
    assert "log_det has shape (2, 1)" in table.loc["faulty", "error"]
    healthy = table.drop("faulty")
    assert (healthy["status"] == "finished").all() and healthy["elbo"].is_unique
    folder = next((tmp_path / "out/trials").glob(f"*{table.loc['nsf', 'trial']}"))
    assert pd.read_csv(folder / "posterior.csv")["tau"].std() > 0
    config = (folder / "config.yaml").read_text()
    assert all(line in config for line in ("bins: 8", "power: 3", "alpha: 0.2"))
