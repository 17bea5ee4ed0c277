"""Draw the three explanatory figures of Knaus (2025).

python examples/paper_figures.py [FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from flowgp.flows.radial import Radial
from flowgp.gp.kernels import SquaredExponential


def gp_draws(rng: np.random.Generator) -> Figure:
    """The smaller θ, the smoother the function. At θ = 0 it ignores the covariate."""
    figure = Figure((11, 2.8), layout="constrained")
    x = np.linspace(-3, 3, 200)
    white = rng.standard_normal((len(x), 5))
    for ax, theta in zip(figure.subplots(1, 4, sharey=True), (10, 1, 0.1, 0), strict=True):
        covariance = SquaredExponential()(torch.tensor(theta * (x[:, None] - x) ** 2)).numpy()
        spread, axes = np.linalg.eigh(covariance)  # it is too near singular for Cholesky
        ax.plot(x, axes * np.sqrt(spread.clip(min=0)) @ white, lw=1.3)
        ax.set(title=f"θ = {theta}", xlabel="x")
    figure.axes[0].set_ylabel("f(x)")
    return figure


def theta_sums(rng: np.random.Generator, a: float = 0.5, c: float = 0.5) -> Figure:
    """With τ fixed, Σθ grows with d. With a prior on τ, small sums stay possible."""
    figure, draws = Figure((8, 5), layout="constrained"), 10_000
    taus = {"τ = 1": np.ones(draws), "hierarchical: τ ~ F(2c, 2a)": rng.f(2 * c, 2 * a, draws)}
    axes = figure.subplots(2, sharex=True, sharey=True)
    for d in (1, 10, 100, 500):
        local = (rng.f(2 * a, 2 * c, (draws, d)) * rng.chisquare(1, (draws, d))).sum(axis=1)
        for ax, tau in zip(axes, taus.values(), strict=True):
            sums, bins = tau * local, np.linspace(-8, 12, 70)
            name = f"d = {d}: {np.mean(sums < 100):.0%}"
            ax.hist(np.log10(sums), bins, density=True, alpha=0.5, label=name)
    for ax, title in zip(axes, taus, strict=True):
        ax.set(title=f"{title}, with a = {a} and c = {c}", ylabel="density")
        ax.legend(title="Pr(Σθ < 100)", frameon=False)
    axes[1].set_xlabel("log₁₀ Σθ")
    return figure


@torch.no_grad()
def radial_flows() -> Figure:
    """A uniform square, pushed through one radial layer after another."""
    figure, side = Figure((12, 3.3), layout="constrained"), torch.linspace(-1, 1, 150)
    z, log_density = torch.cartesian_prod(side, side), torch.zeros(len(side) ** 2)
    layers = [None, ((-0.4, -0.4), 0.5, -0.25), ((0.3, 0.3), 0.3, 0.4), ((0.6, -0.6), 0.5, -0.3)]
    axes = figure.subplots(1, len(layers), sharex=True, sharey=True)
    for ax, settings in zip(axes, layers, strict=True):
        ax.set(title="uniform base", aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
        if settings:
            centre, alpha, beta = settings
            z, log_det = _radial(centre, alpha, beta)(z)
            log_density -= log_det
            ax.set_title(f"then α = {alpha}, β = {beta}")
        density = (log_density - log_density.max()).exp()
        x, y, shade = (values.reshape(len(side), -1).numpy() for values in (*z.T, density))
        mesh = ax.pcolormesh(x, y, shade, shading="gouraud", vmin=0, vmax=1)
    figure.colorbar(mesh, ax=axes, label="density, relative to its peak", shrink=0.8)
    return figure


def _radial(centre: tuple[float, float], alpha: float, beta: float) -> Radial:
    layer = Radial(2)
    values = {"centre": centre, "log_alpha": np.log(alpha), "gamma": np.log1p(beta / alpha)}
    layer.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
    return layer


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw the paper's explanatory figures.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("outputs/figures"))
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    figures = {"gp_draws": gp_draws(rng), "theta_sums": theta_sums(rng), "radial": radial_flows()}
    for name, figure in figures.items():
        figure.savefig(path := folder / f"{name}.png", dpi=120)
        print(path)
