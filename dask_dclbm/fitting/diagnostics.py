"""What a user should be told about a finished fit."""

import numpy as np

from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.model.identifiability import identifiability_warnings
from dask_dclbm.model.parameters import Model


def warnings_of(model: Model, settings: FitSettings, converged: bool) -> tuple[str, ...]:
    """List what limits the trust that a fit deserves."""
    warnings = []
    if not converged:
        warnings.append(
            f"The fit had not converged after {settings.max_iter} iterations. Raise --max-iter."
        )
    if (settings.chooses_sizes or max(model.shape) > 1) and model.criterion <= 1e-3:
        warnings.append(
            "The data shows no structure: one cluster a side explains it as well as any "
            "clusters that were found."
        )
        return tuple(warnings)
    sides = zip(
        ("row", "column"), settings.sizes, (model.row_sizes, model.column_sizes), strict=True
    )
    for side, asked, sizes in sides:
        if asked == "auto" and len(sizes) == settings.max_clusters:
            warnings.append(
                f"The choice of {len(sizes)} {side} clusters sits on --max-clusters: the data "
                "may support more. Raise it, or give the number that you want."
            )
        if empty := np.count_nonzero(sizes < 0.5):
            warnings.append(
                f"{empty} of the {len(sizes)} {side} clusters are empty. Ask for fewer."
            )
    return (*warnings, *identifiability_warnings(model))
