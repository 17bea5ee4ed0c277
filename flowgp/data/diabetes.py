"""Load scikit-learn's diabetes table from its files, without the second that its import takes."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd

FILES = ("diabetes_data_raw.csv.gz", "diabetes_target.csv.gz")
COLUMNS = ["age", "sex", "bmi", "bp", "s1", "s2", "s3", "s4", "s5", "s6", "target"]


def read() -> pd.DataFrame:
    spec = importlib.util.find_spec("sklearn")
    paths = [Path(str(spec and spec.origin)).parent / "datasets/data" / name for name in FILES]
    if all(path.is_file() for path in paths):
        return pd.DataFrame(np.column_stack([np.loadtxt(path) for path in paths]), columns=COLUMNS)
    from sklearn.datasets import load_diabetes  # a version that keeps them elsewhere

    return load_diabetes(as_frame=True, scaled=False).frame
