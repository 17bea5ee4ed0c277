"""Each check of a flow, run on layers with one fault each."""

import re

import pytest
import torch
from torch import nn

from flowgp.checks import check_flow, suite
from flowgp.checks.flow import CHECKS
from flowgp.checks.probe import Fault, isolated
from flowgp.flows.planar import Planar
from flowgp.flows.radial import Radial
from tests.plugins.examples import Shear


def spoilt(change, base=Shear):
    """A layer that returns `change(z, z_next, log_det)`."""

    class Spoilt(base):
        def forward(self, z):
            return change(z, *super().forward(z))

    return Spoilt


class InPlace(Shear):
    def forward(self, z):
        return super().forward(z.mul_(2))


class LooseTensor(Shear):
    def __init__(self, dim):
        super().__init__(dim)
        self.flip = torch.eye(dim).flip(0)

    def forward(self, z):
        return super().forward(z @ self.flip)


class LooseOrder(Shear):
    def __init__(self, dim):
        super().__init__(dim)
        self.order = torch.randperm(dim)

    def forward(self, z):
        return super().forward(z[:, self.order])


class ExtraState(Shear):
    def get_extra_state(self):
        return {"label": self.label}


class Unconstrained(Planar):
    """Its log-determinant is right, and it is the identity at first."""

    def forward(self, z):
        h = torch.tanh(z @ self.w + self.b)
        return z + h[:, None] * self.u, (1 + self.w @ self.u * (1 - h * h)).abs().log()


class Unused(Shear):
    def __init__(self, dim):
        super().__init__(dim)
        self.spare = nn.Linear(dim, 1)


class NormAtZero(Shear):
    def forward(self, z):
        return super().forward(z + self.mix.square().sum().sqrt())


class Fixed(nn.Module):
    def __init__(self, dim):
        super().__init__()
        self.parts = [nn.Linear(dim, dim)]

    def forward(self, z):
        return z.flip(1), z.new_zeros(len(z))


class Stuck(Shear):
    """A product of two zeros: every check at moved weights passes."""

    def __init__(self, dim):
        super().__init__(dim)
        self.gain = nn.Parameter(torch.zeros(()))


def wrap_around(z, z_next, log_det):
    return z_next.remainder(3), log_det


WRONG = [
    ("shapes", lambda dim: print, "must be a torch.nn.Module"),
    ("shapes", spoilt(lambda z, y, d: y), "the pair (z_next, log_det)"),
    ("shapes", spoilt(lambda z, y, d: (y[:, 1:], d)), "z_next has shape (7, 1)"),
    ("shapes", spoilt(lambda z, y, d: (y, d[:, None])), "log_det has shape (7, 1)"),
    ("shapes", spoilt(lambda z, y, d: (y, d.squeeze())), "shape (), and must have (1,)"),
    ("shapes", spoilt(lambda z, y, d: (y, 0.0)), "log_det is a float"),
    ("shapes", InPlace, "changes its input in place"),
    ("precision", spoilt(lambda z, y, d: (y, torch.zeros(len(z)))), "log_det is in torch.float32"),
    ("precision", spoilt(lambda z, y, d: (y.double(), d)), "z_next is in torch.float64"),
    ("precision", spoilt(lambda z, y, d: (y + 1e7 - 1e7, d)), "float32 and float64 differ"),
    ("precision", spoilt(lambda z, y, d: (y, z[:, 0].log())), "log_det is not finite"),
    ("precision", LooseTensor, "register_buffer"),
    ("device", spoilt(lambda z, y, d: (y, torch.zeros(len(z), dtype=z.dtype))), "on the CPU"),
    ("device", spoilt(lambda z, y, d: (y @ torch.eye(z.shape[1], dtype=z.dtype), d)), "a GPU"),
    ("device", LooseTensor, "keeps a tensor on the CPU"),
    ("independence", spoilt(lambda z, y, d: (y - y.mean(0), d)), "the other draws"),
    ("independence", spoilt(lambda z, y, d: (y, d.mean().expand(len(z))), Radial), "other draws"),
    ("independence", spoilt(lambda z, y, d: (torch.dropout(y, 0.1, True), d)), "in two calls"),
    ("log-determinant", spoilt(lambda z, y, d: (y, 0 * d)), "once the weights have moved"),
    ("log-determinant", spoilt(lambda z, y, d: (y, -d)), "The sign is wrong"),
    ("log-determinant", spoilt(lambda z, y, d: (y, d / z.shape[1])), "this is their mean"),
    ("log-determinant", spoilt(lambda z, y, d: (y, d + 1e-3)), "at the initial weights"),
    ("log-determinant", spoilt(lambda z, y, d: (0 * y, d)), "is -inf"),
    ("invertibility", Unconstrained, "changes sign"),
    ("invertibility", spoilt(lambda z, y, d: (y.relu(), d)), "singular"),
    ("invertibility", spoilt(wrap_around), "Two different z"),
    ("gradients", Unused, "No gradient reaches the parameter spare.weight"),
    ("gradients", NormAtZero, "the parameter mix is not finite at the initial weights"),
    ("gradients", spoilt(lambda z, y, d: (y, d.detach())), "log_scale disagrees with finite"),
    ("gradients", spoilt(lambda z, y, d: (y.detach(), d.detach())), "No gradient passes"),
    ("gradients", Fixed, "nothing to train"),
    ("reloading", LooseOrder, "register_buffer"),
    ("reloading", ExtraState, "is not a tensor"),
    ("fitting", Stuck, "did not learn"),
    ("fitting", spoilt(lambda z, y, d: (y, d + 1)), "log_det is too large"),
    ("fitting", spoilt(lambda z, y, d: (y, z[:, 0].log())), "not finite"),
]


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y @ torch.eye(5).to(y),
        lambda y: y[:, torch.arange(5)],
        lambda y: y * y.max().item(),
    ],
    ids=["moved over", "an index", "a value read back"],
)
def test_what_a_gpu_allows_passes_the_check_of_the_device(change):
    with isolated():
        layer = spoilt(lambda z, y, d: (change(y), d))
        assert CHECKS["device"](suite.choose("flow", layer, {})) is None


@pytest.mark.parametrize(("check", "layer", "words"), WRONG, ids=[f"{w[0]}: {w[2]}" for w in WRONG])
def test_a_fault_is_named(check, layer, words):
    with pytest.raises(Fault, match=re.escape(words)), isolated():
        CHECKS[check](suite.choose("flow", layer, {}))


def test_every_check_has_a_layer_that_fails_it():
    assert {check for check, *_ in WRONG} == set(CHECKS)


@pytest.mark.parametrize("name", ["sylvester", "planar", "radial", "iaf"])
def test_the_built_in_flows_pass(name):
    check_flow(name)


def test_the_papers_sylvester_passes():
    check_flow("sylvester", rank=None, reflections=5, init="uniform")


class Coupling(nn.Module):
    """As usually written: a deep network with kinks, a free scale, and a random start."""

    def __init__(self, dim):
        super().__init__()
        self.kept = dim // 2
        self.net = nn.Sequential(
            *(nn.Linear(self.kept, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()),
            nn.Linear(64, 2 * (dim - self.kept)),
        )

    def forward(self, z):
        kept, moved = z[:, : self.kept], z[:, self.kept :]
        shift, log_scale = self.net(kept).chunk(2, dim=1)
        return torch.cat([moved * log_scale.exp() + shift, kept], 1), log_scale.sum(1)


def test_a_correct_layer_in_another_style_passes():
    check_flow(Coupling)


def test_the_helper_lists_the_failed_checks_and_no_others():
    with pytest.raises(AssertionError, match="flow=Unconstrained fails") as caught:
        check_flow(Unconstrained)
    assert re.findall(r"^  (\S+):", str(caught.value), re.MULTILINE) == ["invertibility"]


def test_an_exception_is_traced_to_the_authors_line_and_ends_the_checks():
    layer = spoilt(lambda z, y, d: (y @ y, d))
    *_, (check, fault) = suite.verdicts(suite.choose("flow", layer, {}))
    assert check == "shapes"
    assert re.match(r"The flow raises RuntimeError at test_flow_checks.py:\d+: mat1", fault)


def test_an_option_that_flowgp_would_swallow_is_refused():
    class Deep(Shear):
        def __init__(self, dim, layers=3):
            super().__init__(dim)

    with pytest.raises(AssertionError, match=r"flow\.layers is one of flowgp's own keys"):
        check_flow(Deep)


def test_checking_neither_reads_nor_changes_torchs_state():
    torch.manual_seed(3)
    before = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            check_flow(Shear)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), before)
