import numpy as np


def make(seed, n=25):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n + 10, 2))
    y = np.exp(1.5 * x[:, 0] + 0.2 * rng.standard_normal(n + 10))
    return x[:n], y[:n], x[n:], y[n:]


def mae(model, X, y):
    return {"mae": np.abs(model.predict(X) - y).mean()}
