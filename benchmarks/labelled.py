"""The labelled data sets: logs of row, column and weight, each with NAME_labels.csv beside it."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

SIZES = {"sms": (2, 5), "classic3": (3, 3), "cstr": (4, 4), "reviews": (5, 5)}


def load(folder, name):
    """Return the matrix and the class of each row."""
    (path,) = folder.glob(f"{name}.*")
    log = (
        pd.read_csv(path, keep_default_na=False) if path.suffix == ".csv" else pd.read_parquet(path)
    )
    (rows, row_ids), (columns, _) = (pd.factorize(log.iloc[:, side].astype(str)) for side in (0, 1))
    classes = pd.read_csv(folder / f"{name}_labels.csv", dtype=str, index_col=0)["label"]
    return sp.csr_matrix((log.iloc[:, 2].to_numpy(np.float64), (rows, columns))), classes[
        row_ids
    ].to_numpy()
