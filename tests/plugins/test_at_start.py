"""A plugin from outside flowgp is checked once before a fit, and a layer can learn its place."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, load
from flowgp.checks import check_flow, suite
from flowgp.config.recipes import settings_for
from flowgp.launch import vetting
from tests.plugins.examples import LogNormal, Shear, cauchy
from tests.plugins.test_flow_checks import spoilt
from tests.support import QUICK, write

X = np.random.default_rng(0).normal(size=(30, 3))
GENEROUS = """
import torch

class Scale(torch.nn.Module):
    def __init__(self, dim, gain: float = 1.0):
        super().__init__()
        self.by, self.gain = torch.nn.Parameter(torch.zeros(dim)), gain

    def forward(self, z):
        return z * self.by.exp(), self.gain * self.by.sum().expand(len(z))
"""


def require_right(**values):
    suite.require_right(settings_for("default", values).plugins())


class Coupling(nn.Module):
    def __init__(self, dim, index):
        super().__init__()
        self.index, self.log_scale = index, nn.Parameter(torch.zeros(dim))
        self.shift = nn.Parameter(torch.zeros(dim, dim))
        self.register_buffer("moved", torch.arange(dim) % 2 == index % 2)

    def forward(self, z):
        log_scale = self.log_scale * self.moved
        moved = z * log_scale.exp() + (z * ~self.moved) @ self.shift * self.moved
        return moved, log_scale.sum().expand(len(z))


class WrongWhenOdd(Coupling):
    def forward(self, z):
        moved, log_det = super().forward(z)
        return moved, log_det * (1 + self.index % 2)


class Ode(nn.Module):
    """Euler's steps through dz/dt = a·tanh(z), with the trace for the log-determinant."""

    def __init__(self, dim, tolerance: float = 0):
        super().__init__()
        self.a, self.log_det_tolerance = nn.Parameter(torch.zeros(dim)), tolerance

    def forward(self, z):
        log_det = 0
        for _ in range(10):
            log_det = log_det + (self.a * (1 - z.tanh() ** 2)).sum(1) / 10
            z = z + self.a * z.tanh() / 10
        return z, log_det


class WrongSlope:
    def __call__(self, r2):
        return (-r2).exp()

    def slope(self, r2, g):
        return -g / 2


class WithJacobian(LogNormal):
    def log_density(self, log_theta, *others):
        return super().log_density(log_theta, *others) + log_theta


@pytest.mark.parametrize("mode", [[], ["-m"], ["-m", "dry_run=true"]])
def test_a_layer_that_is_wrong_with_its_options_and_off_the_identity_is_refused(cli, mode):
    write({"mine.py": GENEROUS})
    gains = "flow.gain=1,2" if mode else "flow.gain=2"
    ran = cli(*mode, *QUICK, "flow=mine:Scale", gains, "output_dir=out")
    assert ran.code == 1 and "flow=mine:Scale is refused" in ran.err and "log_det is" in ran.err
    assert not Path("out").exists()


UNRULY = """
import os, time

class Dies(Scale):
    def forward(self, z):
        os._exit(0)

class Hangs(Scale):
    def forward(self, z):
        time.sleep(600)

class Talks(Scale):
    def forward(self, z):
        print('"refused"', flush=True)
        return super().forward(z)
"""


@pytest.mark.slow
def test_a_layer_that_crashes_or_hangs_neither_ends_a_sweep_nor_hides_a_wrong_one(cli, monkeypatch):
    write({"mine.py": GENEROUS + UNRULY})
    monkeypatch.setattr(vetting, "SECONDS", 3)
    ran = cli.ok("-m", *QUICK, "flow=mine:Talks,mine:Hangs", "dry_run=true")
    assert "flow=mine:Hangs is not checked" in ran.err and "Talks" not in ran.err
    ran = cli("-m", *QUICK, "flow=mine:Dies,mine:Scale", "flow.gain=2", "dry_run=true")
    assert "flow=mine:Dies is not checked" in ran.err and "flow=mine:Scale is refused" in ran.err


def test_a_search_is_checked_inside_its_intervals(cli):
    write({"mine.py": GENEROUS})
    search = ["flow.gain=interval(1,2)", "search.samples=2", "dry_run=true"]
    assert "is refused" in cli("-m", *QUICK, "flow=mine:Scale", *search).err


def test_an_extension_is_checked_too(unrun):
    write({"mine.py": GENEROUS})
    unrun("-m", *QUICK, "flow=mine:Scale", "output_dir=out")
    assert "is refused" in unrun("extend", "out", "flow.gain=2", code=1).err


@pytest.mark.parametrize(
    ("kind", "plugin", "words"),
    [
        ("flow", spoilt(lambda z, moved, log_det: (moved, 0 * log_det)), "log_det is"),
        ("flow", spoilt(lambda z, moved, log_det: (0 * moved, log_det)), "is -inf"),
        ("flow", spoilt(lambda z, moved, det: (moved, det + (z.shape[1] > 16))), "dim=33"),
        ("flow", WrongWhenOdd, "log_det is"),
        ("flow", Ode, "log_det_tolerance"),
        ("kernel", WrongSlope, "finite differences"),
        ("kernel", lambda r2: 2 / (1 + r2), r"g\(0\) is 2"),
        ("prior", WithJacobian, "flowgp adds the Jacobian"),
    ],
)
def test_the_estimator_refuses_each_kind_of_wrong_plugin(kind, plugin, words):
    with pytest.raises(FlowGPError, match=f"{kind}=.* is refused.*{words}"):
        FlowGPRegressor(**{kind: plugin}).fit(X, X[:, 0])


def test_right_plugins_pass_and_are_checked_once():
    calls = []
    counted = spoilt(lambda z, *results: calls.append(1) or results)
    require_right(flow=counted, kernel=cauchy, prior=LogNormal)
    before = len(calls)
    require_right(flow=counted)
    assert len(calls) == before > 0
    require_right(flow="nsf", prior="saas")
    require_right(flow=spoilt(lambda z, moved, log_det: (moved, log_det + 1e-4), Shear))


class Deep(nn.Module):
    """Eight affine couplings with unbounded scales, which overflow once the weights move far."""

    def __init__(self, dim, error: float = 0):
        super().__init__()
        net = lambda: nn.Sequential(nn.Linear(dim, 32), nn.ReLU(), nn.Linear(32, 2 * dim))  # noqa: E731
        self.nets, self.error = nn.ModuleList(net() for _ in range(8)), error
        for weight in (weight for net in self.nets for weight in net[-1].parameters()):
            nn.init.zeros_(weight)

    def forward(self, z):
        log_det = 0
        for k, net in enumerate(self.nets):
            kept = torch.arange(z.shape[1]) % 2 == k % 2
            scale, shift = (half * ~kept for half in net(z * kept).chunk(2, 1))
            z, log_det = z * scale.exp() + shift, log_det + scale.sum(1)
        return z, log_det * (1 + self.error)


class Single(LogNormal):
    def log_density(self, *logs):
        return super().log_density(*(each.float() for each in logs)).double()


def test_depth_and_float32_are_no_faults():
    require_right(flow=Deep, kernel=lambda r2: (-r2.float() / 2).exp().to(r2.dtype), prior=Single)
    with pytest.raises(FlowGPError, match="log_det is"):
        require_right(flow=Deep, **{"flow.error": 0.2})


def test_an_approximate_log_determinant_passes_within_what_it_declares():
    with pytest.warns(FlowGPWarning, match="approximate log-determinant"):
        FlowGPRegressor(flow=Ode, steps=5, options={"flow.tolerance": 0.3}).fit(X, X[:, 0])
    with pytest.raises(FlowGPError, match="log_det is"):
        require_right(flow=Ode, **{"flow.tolerance": 0.003})
    findings = suite.findings(suite.choose("flow", Ode, {"tolerance": 0.3}))
    assert not next(each for each in findings if each.check == "log-determinant").fault


def test_a_layer_is_told_its_place_which_is_no_option(tmp_path):
    model = FlowGPRegressor(flow=Coupling, steps=10, options={"flow.layers": 3}).fit(X, X[:, 0])
    model.save(tmp_path / "model")
    for each in (model, load(tmp_path / "model", flow=Coupling)):
        assert [layer.index for layer in each.posterior_.family.layers] == [0, 1, 2]
        assert "index" not in each.posterior_.settings.flow.model_dump()
    check_flow(Coupling)
    with pytest.raises(AssertionError, match="log-determinant"):
        check_flow(WrongWhenOdd)


def test_an_index_that_a_stored_config_sets_still_holds():
    model = FlowGPRegressor(flow=Coupling, steps=10, options={"flow.index": 7}).fit(X, X[:, 0])
    assert [layer.index for layer in model.posterior_.family.layers] == [7, 7]
