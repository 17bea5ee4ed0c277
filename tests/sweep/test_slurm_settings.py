"""The settings of `cluster=slurm`. `tests/cluster/test_slurm.py` runs them on Slurm."""

import math

import pytest

from flowgp.config.cluster import Cluster
from flowgp.sweep import slurm
from tests.support import QUICK


@pytest.mark.parametrize(
    ("limit", "minutes"),
    [("90", 90), ("2:30", 3), ("4:00:00", 240), ("1-2", 1560), ("1-0:30", 1470), ("0", math.inf)],
)
def test_time_limits_are_read_as_slurm_reads_them(limit, minutes):
    assert slurm.seconds(limit) == 60 * minutes


@pytest.mark.parametrize(
    "given",
    [
        "--qos=long '--comment=a b' --exclusive",
        ["--qos=long", "--comment=a b", "--exclusive"],
        {"qos": "long", "comment": "a b", "exclusive": True, "hold": False},
    ],
)
def test_further_options_can_be_a_line_a_list_or_a_mapping(given):
    expected = ["--qos=long", "--comment=a b", "--exclusive"]
    assert Cluster(name="slurm", sbatch=given).sbatch == expected


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("cluster.nodes=4", "cluster.nodes=4 needs cluster=slurm"),
        ("cluster=slurm cluster.time=4h", "cluster.time=4h is not valid"),
        ("cluster=slurm cluster.nodes=1,2", "cannot be swept"),
        ("cluster=slurm", "needs sbatch on the PATH"),
    ],
)
def test_a_setting_that_would_not_take_effect_is_refused(
    cli, tmp_path, monkeypatch, overrides, words
):
    monkeypatch.setenv("PATH", "")
    ran = cli("-m", *QUICK, "tracking.enabled=false", *overrides.split())
    assert ran.code == 1 and words in ran.err, ran.err
    assert not list(tmp_path.iterdir())
