"""Other libraries on classes and counts. Each gives the log probability of every test row."""

import warnings

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV, PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_predict

from benchmarks.peers import keep_freed_memory
from flowgp.data.dataset import Dataset
from flowgp.data.preprocess import Preprocessor

CLASS_FOLDS = StratifiedKFold(5, shuffle=True, random_state=0)
FOLDS = KFold(5, shuffle=True, random_state=0)


def l1_logistic(data: Dataset) -> np.ndarray:
    """The best of twenty penalties by cross-validated log loss."""
    x, y, new = _encoded(data)
    model = LogisticRegressionCV(
        Cs=np.logspace(-2.5, 2, 20),
        l1_ratios=[1],
        solver="liblinear",
        intercept_scaling=100,  # so that the intercept is all but free
        cv=CLASS_FOLDS,
        scoring="neg_log_loss",
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore"):
        return _of_class(model.fit(x, y).predict_proba(new)[:, 1], data)


def random_forest(data: Dataset) -> np.ndarray:
    """500 trees, with the size of leaves and of splits that has the best out-of-bag log loss."""
    x, y, new = _encoded(data)
    forests = [
        RandomForestClassifier(
            500, min_samples_leaf=leaf, max_features=share, oob_score=True, random_state=0
        ).fit(x, y)
        for leaf in (1, 5)
        for share in ("sqrt", 0.3)
    ]
    rows = np.arange(len(y))
    best = max(forests, key=lambda f: np.log(f.oob_decision_function_[rows, y] + 1e-3).sum())
    return _of_class(best.predict_proba(new)[:, 1].clip(1e-3, 1 - 1e-3), data)


def catboost_classifier(data: Dataset) -> np.ndarray:
    """Five models, each stopped early on another fifth of the rows, with CatBoost's categories."""
    from catboost import CatBoostClassifier

    y = data.y_train.to_numpy()
    encoding = Preprocessor.fit(data.x_train, y, "standard")
    words = list(encoding.categories)
    x, new = (
        rows[encoding.names].assign(**{name: rows[name].map(str).astype(object) for name in words})
        for rows in (data.x_train, data.x_test)
    )
    chances = []
    for train, held in CLASS_FOLDS.split(x, y):
        model = CatBoostClassifier(
            cat_features=words,
            early_stopping_rounds=100,
            thread_count=1,
            allow_writing_files=False,
            silent=True,
        )
        model.fit(x.iloc[train], y[train], eval_set=(x.iloc[held], y[held]))
        chances.append(model.predict_proba(new)[:, 1])
    return _of_class(np.mean(chances, axis=0), data)


def gpytorch_classifier(data: Dataset) -> np.ndarray:
    """A variational GP on all rows with an ARD kernel: 300 steps of natural gradient and Adam."""
    import gpytorch
    import torch

    keep_freed_memory()
    torch.manual_seed(0)
    x, y, new = (torch.tensor(values, dtype=torch.float64) for values in _encoded(data))

    class Model(gpytorch.models.ApproximateGP):
        def __init__(self) -> None:
            q = gpytorch.variational.NaturalVariationalDistribution(len(x))
            super().__init__(gpytorch.variational.VariationalStrategy(self, x, q, False))
            kernel = gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1])
            kernel.lengthscale = x.shape[1] ** 0.5  # from its default, no gradient arrives
            self.mean, self.kernel = (
                gpytorch.means.ConstantMean(),
                gpytorch.kernels.ScaleKernel(kernel),
            )

        def forward(self, rows: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(self.mean(rows), self.kernel(rows))

    model, likelihood = Model().double(), gpytorch.likelihoods.BernoulliLikelihood().double()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.1)
    adam = torch.optim.Adam(model.hyperparameters(), lr=0.05)
    for _ in range(300):
        model.zero_grad()
        (-elbo(model(x), y)).backward()
        natural.step()
        adam.step()
    with torch.no_grad():
        return _of_class(likelihood(model.eval()(new)).probs.numpy(), data)


def ridge_poisson(data: Dataset) -> np.ndarray:
    """scikit-learn's GLM, with the penalty of the lowest cross-validated deviance."""
    x, y, new = _encoded(data)
    return stats.poisson.logpmf(data.y_test, _glm(x, y).predict(new))


def ridge_negative_binomial(data: Dataset) -> np.ndarray:
    """The same means, with the dispersion that suits their cross-validated errors best."""
    x, y, new = _encoded(data)
    model = _glm(x, y)
    means = cross_val_predict(model, x, y, cv=FOLDS)

    def logs(counts: np.ndarray, mean: np.ndarray, log_size: float) -> np.ndarray:
        return stats.nbinom.logpmf(counts, np.exp(log_size), 1 / (1 + mean / np.exp(log_size)))

    best = minimize_scalar(lambda size: -logs(y, means, size).sum(), bounds=(-5, 10))
    return logs(data.y_test.to_numpy(), model.predict(new), best.x)


def _glm(x: np.ndarray, y: np.ndarray) -> PoissonRegressor:
    penalties = {"alpha": np.logspace(-3, 3, 19)}
    model = PoissonRegressor(max_iter=1000)
    search = GridSearchCV(model, penalties, scoring="neg_mean_poisson_deviance", cv=FOLDS)
    return search.fit(x, y).best_estimator_


def _encoded(data: Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With flowgp's imputing, coding of categories and scaling."""
    y = data.y_train.to_numpy()
    encoding = Preprocessor.fit(data.x_train, y, "standard")
    return encoding.transform(data.x_train), y, encoding.transform(data.x_test)


def _of_class(chance: np.ndarray, data: Dataset) -> np.ndarray:
    return np.log(np.where(data.y_test == 1, chance, 1 - chance).clip(min=1e-15))
