"""Other libraries on real tables. Each gives the means and variances of a mixture's components."""

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from benchmarks.peers import map_saas_ensemble
from flowgp.data.preprocess import Preprocessor

Components = tuple[np.ndarray, np.ndarray]


def bart(x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> Components:
    """stochtree's default model, with ten times its default number of draws after a burn-in."""
    from stochtree import BARTModel

    encoding, model = Preprocessor.fit(x, y, "standard"), BARTModel()
    model.sample(
        encoding.transform(x),
        y,
        X_test=encoding.transform(new),
        num_burnin=500,
        num_mcmc=1000,
        general_params={"random_seed": 0, "num_threads": 1},
    )
    means = model.extract_parameter("y_hat_test").T
    return means, np.broadcast_to(model.extract_parameter("sigma2")[:, None], means.shape)


def catboost(x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> Components:
    """Five models with the loss RMSEWithUncertainty, each stopped early on another fifth of rows.

    They take categories and missing values in CatBoost's own way.
    """
    from catboost import CatBoostRegressor

    encoding = Preprocessor.fit(x, y, "standard")
    words = list(encoding.categories)
    x, new = (
        rows[encoding.names].assign(**{name: rows[name].map(str).astype(object) for name in words})
        for rows in (x, new)
    )
    found, centre, scale = [], y.mean(), y.std()
    y = (y - centre) / scale
    for train, held in KFold(5, shuffle=True, random_state=0).split(x):
        model = CatBoostRegressor(
            loss_function="RMSEWithUncertainty",
            cat_features=words,
            early_stopping_rounds=100,
            thread_count=1,
            allow_writing_files=False,
            silent=True,
        )
        model.fit(x.iloc[train], y[train], eval_set=(x.iloc[held], y[held]))
        found.append(model.predict(new).T)
    means, variances = np.swapaxes(found, 0, 1)
    return centre + scale * means, scale**2 * variances


def map_saas(x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> Components:
    return map_saas_ensemble(x, y, new)[:2]
