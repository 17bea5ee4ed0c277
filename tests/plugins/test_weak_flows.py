"""A layer that is right but weak passes with a remark. One that is wrong or cannot train fails."""

import pytest
import torch
from torch import nn
from torch.nn.functional import softplus

from flowgp.checks import check_flow, suite, training
from flowgp.checks.probe import Fault, isolated
from tests.plugins.examples import Shear


def layer(forward, **starts):
    """A layer with a weight for each of `starts`, which gives its first value from `dim`."""

    class Layer(nn.Module):
        def __init__(self, dim):
            super().__init__()
            for name, start in starts.items():
                setattr(self, name, nn.Parameter(start(dim)))

        def forward(self, z):
            z_next, log_det = forward(z, **dict(self.named_parameters()))
            return z_next, log_det + z.new_zeros(len(z))

    return Layer


def bend(z, g):
    return z + g * z.tanh(), (g * (1 - z.tanh() ** 2)).log1p().sum(1)


def bounded(z, g):
    return bend(z, g.tanh())


def rotate(z, a):
    return z @ torch.linalg.matrix_exp(a - a.T), 0


def spoilt(change):
    return layer(lambda z, g: change(*bounded(z, g)), g=ZEROS)


def overflowing(z, g):
    """Right at its start, and not finite a few steps away."""
    z_next, log_det = bounded(z, g)
    return z_next, log_det + 0 * (0.02 - g.detach().abs().max()).log()


def poisoned(z, g):
    """Finite itself, with a NaN gradient once an entry of g is negative."""
    return bounded(z, g + torch.where(g < 0, 0, (g + 1e-9).sqrt() * 1e-6))


ZEROS, RANDOM = torch.zeros, torch.randn
SCALAR, SQUARE = lambda dim: torch.zeros(()), lambda dim: torch.zeros(dim, dim)
WEAK = {
    "elementwise": layer(bounded, g=ZEROS),
    "one scalar": layer(bounded, g=SCALAR),
    "random start": layer(bounded, g=RANDOM),
    "positive g": layer(lambda z, g: bend(z, softplus(g)), g=ZEROS),
    "nearly shut": layer(lambda z, g: bend(z, (g - 8).exp()), g=ZEROS),
    "behind a zero": layer(lambda z, a, b: bounded(z, a * b), a=ZEROS, b=RANDOM),
    "shift": layer(lambda z, b: (z + b, 0), b=ZEROS),
    "scale": layer(lambda z, s: (z * s.exp(), s.sum()), s=ZEROS),
    "free scale": layer(lambda z, s: (z * s, s.abs().log().sum()), s=torch.ones),
    "volume-preserving": layer(lambda z, s: (z * (s - s.mean()).exp(), 0), s=RANDOM),
    "rotation": layer(rotate, a=SQUARE),
    "idle at dim=2": layer(lambda z, b: (z + b * (torch.arange(len(b)).to(b) > 1), 0), b=ZEROS),
}
FAILING = {
    "wrong sign": ("log-determinant", spoilt(lambda y, d: (y, -d))),
    "no log_det": ("log-determinant", spoilt(lambda y, d: (y, 0))),
    "folds at g < -1": ("invertibility", layer(bend, g=ZEROS)),
    "detached": ("gradients", layer(lambda z, g: bounded(z, g.detach()), g=ZEROS)),
    "rounded": ("gradients", layer(lambda z, b: (z + b.round(), 0), b=ZEROS)),
    "no weights": ("gradients", layer(lambda z: (z.flip(1), 0))),
    "two zeros": ("fitting", layer(lambda z, a, b: bounded(z, a * b), a=ZEROS, b=ZEROS)),
    "square at zero": ("fitting", layer(lambda z, g: bend(z, g**2), g=ZEROS)),
    "relu at zero": ("fitting", layer(lambda z, g: bend(z, g.relu()), g=ZEROS)),
    "saturated": ("fitting", layer(lambda z, g: bend(z, (g - 30).sigmoid()), g=ZEROS)),
    "NaN in training": ("fitting", layer(overflowing, g=ZEROS)),
    "NaN gradient": ("fitting", layer(poisoned, g=ZEROS)),
}


def findings(flow):
    return list(suite.findings(suite.choose("flow", flow, {})))


@pytest.mark.parametrize("name", WEAK)
def test_a_weak_layer_gets_a_remark_and_no_fault(name):
    found = findings(WEAK[name])
    assert [each for each in found if each.fault] == []
    assert [each.check for each in found if each.remark] == ["fitting"]


@pytest.mark.parametrize("name", FAILING)
def test_a_weak_layer_that_is_wrong_or_cannot_train_fails(name):
    check, flow = FAILING[name]
    with pytest.raises(Fault), isolated():
        suite.CHECKS["flow"][check](suite.choose("flow", flow, {}))


@pytest.mark.filterwarnings("error")
def test_the_helper_remarks_on_a_weak_layer_alone(capsys, monkeypatch):
    check_flow(Shear)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(training, "STEPS", 50)
    check_flow(WEAK["shift"])
    assert "trains, but is weak" in capsys.readouterr().err


def test_a_remark_leaves_the_exit_code_alone(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "STEPS", 50)
    (tmp_path / "weak.py").write_text(f"from {__name__} import WEAK\nBend = WEAK['elementwise']")
    ran = cli("plugins", "--check", "weak:Bend")
    assert ran.code == 0
    assert "  remark  fitting\n          The layer trains, but is weak" in ran.out
    assert "FAILED" not in ran.out
