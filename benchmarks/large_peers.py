"""Other libraries on very many rows. Each has `seconds` of wall time to fit and predict."""

import time

import numpy as np
from scipy.stats import norm

from benchmarks.harness import Answer
from benchmarks.peers import keep_freed_memory
from flowgp.data.dataset import Dataset


class _Standardised:
    def __init__(self, data: Dataset) -> None:
        centre, scale = data.x_train.mean(), data.x_train.std()
        self.x, self.new = (((x - centre) / scale).to_numpy() for x in (data.x_train, data.x_test))
        self.data, self.centre, self.scale = data, data.y_train.mean(), data.y_train.std()
        self.y = ((data.y_train - self.centre) / self.scale).to_numpy()

    def answer(self, mean: np.ndarray, variance: np.ndarray, lengths: np.ndarray) -> Answer:
        """`separation` is the least lengthscale of an idle covariate over the largest other."""
        active, spread = self.data.true_theta.to_numpy() > 0, self.scale * np.sqrt(variance)
        lpds = norm.logpdf(self.data.y_test, self.centre + self.scale * mean, spread).mean()
        return {
            "lpds": float(lpds),
            "separation": float(lengths[~active].min() / lengths[active].max()),
        }


def svgp(data: Dataset, seconds: float, points: int = 200, batch: int = 1024) -> Answer:
    """GPyTorch's SVGP with learnt inducing inputs, natural gradients, and rates that decay."""
    import gpytorch
    import torch
    from gpytorch import kernels, variational

    keep_freed_memory()
    torch.manual_seed(0)
    start, rows = time.perf_counter(), _Standardised(data)
    x, y = torch.tensor(rows.x), torch.tensor(rows.y)

    class Sparse(gpytorch.models.ApproximateGP):
        def __init__(self) -> None:
            values = variational.NaturalVariationalDistribution(points)
            super().__init__(variational.VariationalStrategy(self, x[:points].clone(), values))
            self.kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=x.shape[1]))
            self.kernel.base_kernel.lengthscale = x.shape[1] ** 0.5

        def forward(self, at: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(at.new_zeros(len(at)), self.kernel(at))

    model, noise = Sparse().double(), gpytorch.likelihoods.GaussianLikelihood().double()
    bound = gpytorch.mlls.VariationalELBO(noise, model, len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.1)
    lengths = model.kernel.base_kernel.raw_lengthscale  # those of idle covariates must travel far
    others = [w for w in (*model.hyperparameters(), *noise.parameters()) if w is not lengths]
    adam, steps = torch.optim.Adam([{"params": [lengths]}, {"params": others}]), 0
    while (left := 1 - (time.perf_counter() - start) / seconds) > 0:
        groups = *natural.param_groups, *adam.param_groups
        for group, rate in zip(groups, (0.1, 0.1, 0.01), strict=True):
            group["lr"] = rate * min(1, 2 * left)
        some = torch.randint(len(y), [batch])
        model.zero_grad(), noise.zero_grad()
        (-bound(model(x[some]), y[some])).backward()
        natural.step(), adam.step()
        steps += 1
    with torch.no_grad():
        parts = [noise(model.eval()(new)) for new in torch.tensor(rows.new).split(1000)]
        moments = (torch.cat([getattr(p, k) for p in parts]).numpy() for k in ("mean", "variance"))
        found = rows.answer(*moments, model.kernel.base_kernel.lengthscale[0].numpy())
    return found | {"seconds": time.perf_counter() - start, "steps": steps}


def vecchia(data: Dataset, seconds: float, neighbours: int = 20) -> Answer:
    """GPBoost's Vecchia approximation with an ARD kernel.

    It has no mini-batches. So it fits twice as many rows each time, from the last estimate on,
    while that will end in time. It then predicts from the neighbours among more rows still.
    """
    import gpboost

    start, rows = time.perf_counter(), _Standardised(data)

    def model(count: int) -> gpboost.GPModel:
        options = {"cov_function": "gaussian_ard", "gp_approx": "vecchia"}
        return gpboost.GPModel(gp_coords=rows.x[:count], num_neighbors=neighbours, **options)

    def fits_in(share: float, began: float) -> bool:
        now = time.perf_counter()
        return count < len(rows.y) and now + 2.5 * (now - began) < start + share * seconds

    count, found = 1000, np.r_[0.2, 1, np.full(rows.x.shape[1], (2 * rows.x.shape[1]) ** 0.5)]
    while True:
        began, fitted = time.perf_counter(), model(count)
        fitted.fit(y=rows.y[:count], params={"init_cov_pars": found})
        found = np.asarray(fitted.get_cov_pars(format_pandas=False)).reshape(-1, len(found))[0]
        if not fits_in(0.7, began):
            break
        count *= 2
    fitted_rows = count
    while True:
        began, known = time.perf_counter(), model(count)
        known.set_prediction_data(num_neighbors_pred=10 * neighbours)
        moments = known.predict(
            y=rows.y[:count], gp_coords_pred=rows.new, cov_pars=found, predict_var=True
        )
        if not fits_in(1, began):
            break
        count *= 2
    answer = rows.answer(moments["mu"], moments["var"], found[2:])
    sizes = {"rows fitted": fitted_rows, "rows to predict from": min(count, len(rows.y))}
    return answer | sizes | {"seconds": time.perf_counter() - start}
