"""Plugins from the command and from Python, in this process."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from flowgp import FlowGPError, FlowGPRegressor, load
from flowgp.config.run import RunConfig
from tests.plugins import examples
from tests.support import QUICK

SOURCE = Path(examples.__file__).read_text()
FIT = [*QUICK, "tracking.enabled=false", "output_dir=out"]
BROKEN = "import a_library_that_is_missing"

X = np.random.default_rng(0).normal(size=(30, 3))
Y = np.sin(2 * X[:, 0])


@pytest.fixture
def uninstall(install):
    """Installs the examples."""
    names = {"flows": {"shear": "Shear"}, "kernels": {"cauchy": "cauchy"}}
    return install("my-plugins", SOURCE, priors={"log_normal": "LogNormal"}, **names)


def fitted(**arguments):
    return FlowGPRegressor(steps=10, **arguments).fit(X, Y)


def test_the_command_fits_with_plugins_and_their_options(cli, uninstall):
    chosen = ["flow=shear", "kernel=cauchy", "prior=log_normal"]
    options = ["flow.gain=2", "flow.widths=[8]", "flow.layers=3", "kernel.power=3", "prior.width=2"]
    assert cli(*FIT, *chosen, *options).code == 0

    assert json.loads(Path("out/result.json").read_text())["status"] == "finished"
    draws = pd.read_csv("out/posterior.csv")
    assert (draws[["centre", "spread"]].std() > 0).all()
    posterior = load("out/model.flowgp").posterior_
    layers = [(layer.gain, layer.widths, layer.label) for layer in posterior.family.layers]
    assert layers == [(2.0, (8,), "plain")] * 3
    assert posterior.joint.process.kernel(1.0) == 2**-3
    assert posterior.joint.prior.width == 2


def test_help_shows_the_names_and_the_chosen_plugins_options(cli, uninstall):
    shown = cli("--help").out
    assert all(name in shown for name in ("shear", "cauchy", "log_normal"))
    shown = cli("flow=shear", "kernel=cauchy", "prior=log_normal", "--help").out
    assert all(line in shown for line in ("gain: 1.0", "label: plain", "power: 1.0", "width: 1.0"))
    config = yaml.safe_load(cli("flow=shear", "--cfg", "job").out)
    assert config["flow"] == {
        "name": "shear",
        "layers": 2,
        "gain": 1.0,
        "widths": [4, 4],
        "label": "plain",
    }


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("flow.gian=2", "Did you mean flow.gain?"),
        ("+flow.gian=2", "flow.gian=2 is not an option of flow=shear"),
        ("flow.gain=much", "flow.gain=much is not valid"),
        ("flow.gain=-1", "gain must be above 0"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_is_written(cli, uninstall, override, words):
    ran = cli(*FIT, "flow=shear", override)
    assert ran.code == 1 and words in ran.err
    assert not Path("out").exists()


def test_an_option_without_a_default_must_be_given(cli, install):
    install("needy", "def g(r2, power): return (1 + r2) ** -power", kernels={"needy": "g"})
    assert "power=???" in cli("plugins").out
    assert "kernel.power needs a value" in cli(*FIT, "kernel=needy").err
    with pytest.raises(FlowGPError, match=r"needs a value for kernel\.power"):
        fitted(kernel="needy")
    assert cli("plugins", "--check", "needy", "kernel.power=1e-1").code == 0


def test_an_infinite_default_survives_the_way_to_a_worker_and_to_a_file(cli, install):
    source = "def g(r2, most=float('inf')): return 1 / (1 + r2.clamp(max=most))"
    install("capped", source, kernels={"capped": "g"})
    config = RunConfig.model_validate({"kernel": {"name": "capped"}}).completed()
    assert RunConfig.model_validate_json(config.model_dump_json()).kernel.most == math.inf
    assert cli(*FIT, "kernel=capped").code == 0
    assert load("out/model.flowgp").posterior_.settings.kernel.most == math.inf


def test_a_class_fits_as_its_installed_name_does_and_is_given_again_to_load(uninstall, tmp_path):
    classes = {"flow": examples.Shear, "kernel": examples.cauchy, "prior": examples.LogNormal}
    options = {"flow.gain": 2, "kernel.power": 3}
    named = fitted(flow="shear", kernel="cauchy", prior="log_normal", options=options)
    uninstall()
    model = fitted(**classes, options=options)
    np.testing.assert_array_equal(model.predict(X), named.predict(X))

    model.save(path := tmp_path / "model.flowgp")
    with pytest.raises(FlowGPError, match=r"load\(path, prior=LogNormal\)"):
        load(path)
    np.testing.assert_array_equal(load(path, **classes).predict(X), model.predict(X))


def test_a_bare_profile_gets_the_same_fit_as_the_built_in_with_a_slope():
    plain = fitted(kernel=lambda r2: (-r2.sqrt()).exp())
    np.testing.assert_allclose(plain.predict(X), fitted(kernel="matern12").predict(X), atol=1e-6)


class Column(examples.Shear):
    def forward(self, z):
        z_next, log_det = super().forward(z)
        return z_next, log_det[:, None]


class Clashing(examples.LogNormal):
    hyperparameters = ("centre", "amplitude")


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        ({"flow": Column}, "flow=Column cannot be used: .* log_det has shape"),
        ({"kernel": lambda r2: r2.mean()}, "one value per entry"),
        ({"prior": Clashing}, "amplitude of its own"),
        ({"prior": examples.LogNormal()}, "a name or a class"),
    ],
)
def test_a_fit_refuses_a_malformed_plugin(plugin, words):
    with pytest.raises(FlowGPError, match=words):
        fitted(**plugin)


@pytest.mark.parametrize("source", [BROKEN, "def (", "raise SystemExit(3)", "", "Layer = 3"])
def test_a_broken_plugin_names_its_package(cli, install, source):
    install("half-baked", source, flows={"broken": "Layer"})
    for arguments in ([*FIT, "flow=broken"], ["plugins", "--check", "broken"]):
        ran = cli(*arguments)
        assert ran.code == 1 and "flow=broken of the package half-baked" in ran.err


def test_a_broken_plugin_breaks_nothing_else(cli, install):
    install("half-baked", BROKEN, flows={"broken": "Layer"})
    assert cli(*FIT).code == cli("--help").code == 0
    ran = cli("plugins")
    lines = {line.split()[1]: line.split(maxsplit=3)[2:] for line in ran.out.splitlines()}
    assert ran.code == 0 and lines["iaf"] == ["flowgp", "hidden=32"]
    assert lines["broken"][0] == "half-baked" and "a_library_that_is_missing" in lines["broken"][1]


@pytest.mark.slow
def test_a_glob_leaves_out_a_broken_plugin_and_says_so(cli, install):
    sweep = ["-m", *QUICK, "flow=glob(*)", "dry_run=true"]
    healthy = cli(*sweep)
    install("half-baked", BROKEN, flows={"broken": "Layer"})
    ran = cli(*sweep)
    assert (ran.code, ran.out) == (0, healthy.out) and "half-baked" in ran.err
    assert cli("-m", *QUICK, "flow=broken,iaf", "dry_run=true").code == 1


def test_a_name_claimed_twice_names_both_packages(cli, install, uninstall):
    install("rival", SOURCE, flows={"shear": "Shear"})
    both = "my-plugins and rival both give flow=shear"
    assert both in cli(*FIT, "flow=shear").err
    assert both in cli("plugins", "--check", "shear").err
    assert both in cli("plugins").out
    with pytest.raises(FlowGPError, match=both):
        fitted(flow="shear")
    assert cli("plugins", "--check", "cauchy").code == 0


@pytest.mark.parametrize(
    ("kind", "known"), [("flow", "shear"), ("kernel", "cauchy"), ("prior", "log_normal")]
)
def test_an_unknown_name_lists_the_known_ones(cli, uninstall, kind, known):
    for ran in (cli(*FIT, f"{kind}=nope"), cli("plugins", "--check", f"{kind}=nope")):
        assert ran.code == 1 and f"{kind}=nope is not known" in ran.err and known in ran.err
    with pytest.raises(FlowGPError, match=f"not known.*{known}"):
        fitted(**{kind: "nope"})


def test_a_saved_model_says_which_package_it_lacks(cli, uninstall):
    fitted(flow="shear").save("model.flowgp")
    pd.DataFrame(X).add_prefix("x").to_csv("new.csv", index=False)
    assert cli("predict", "model.flowgp", "new.csv").code == 0
    uninstall()
    ran = cli("predict", "model.flowgp", "new.csv")
    assert ran.code == 1 and "needs flow=shear. Install the package my-plugins." in ran.err


def test_check_prints_each_verdict_and_fails_if_one_does(cli, uninstall):
    ran = cli("plugins", "--check", "shear")
    assert ran.code == 0 and "my-plugins" in ran.out and "ok      log-determinant" in ran.out
    ran = cli("plugins", "--check", "cauchy", "kernel.power=-0.5")
    assert ran.code == 1 and "fails these checks: positive definiteness." in ran.err
    assert "FAILED  positive definiteness" in ran.out and "eigenvalue" in ran.out
    for wrong in ("power=2", "flow.gain=2", "kernel.power", "kernel.power=[1"):
        assert "not of the form kernel.OPTION=VALUE" in cli("plugins", "--check", "se", wrong).err
    assert cli("plugins", "shear").code == 2


def test_check_asks_for_the_kind_when_two_share_a_name(cli, install):
    install("twins", SOURCE, flows={"twin": "Shear"}, kernels={"twin": "cauchy"})
    assert "--check flow=twin or --check kernel=twin" in cli("plugins", "--check", "twin").err
    assert cli("plugins", "--check", "kernel=twin").code == 0
