"""Load the estimators that earlier releases pickled.

A pickle names the estimator's class before any other, so this module is imported, and the former
modules have their aliases, by the time that those are looked up.
"""

import sys
from dataclasses import replace
from typing import Any

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.serialising import from_arrays
from dask_dclbm.model.steps.predictor import Predictor
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.results import Numbering

# Each module that has moved, with a class that it held.
_MOVED = {
    "dask_dclbm.model.predictor": Predictor,
    "dask_dclbm.model.tree": Tree,
    "dask_dclbm.results.model_file": Numbering,
}
sys.modules.update({former: sys.modules[held.__module__] for former, held in _MOVED.items()})

_RENAMED = {"_course": "_summary", "_kept_numbering": "_numbering"}
_LATER_ATTRIBUTES = {
    "held_out_score_": None,
    "row_stability_": None,
    "column_stability_": None,
    "_repeats": None,
    "_kept_trees": None,
    "_predictor_of_cut": None,
    "_smoothing": 1.0,
    "_stores": (),
}


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the pickled attributes of a `DCLBM` as this release names and needs them."""
    state = {_RENAMED.get(name, name): value for name, value in state.items()}
    if "_model" not in state:
        return state
    if "_transform" in state:
        state["weighting_"] = Weighting(state.pop("_transform"))
    state["_model"] = _upgraded_model(state["_model"])
    if cut := state.get("_predictor_of_cut"):
        state["_predictor_of_cut"] = replace(cut, model=_upgraded_model(cut.model))
    state.setdefault("_numbering", Numbering.default(*state["mu_"].shape))
    return _LATER_ATTRIBUTES | state


def _upgraded_model(model: Model) -> Model:
    """Rebuild a model whose columns' posterior was an array, or packed, in `column_posterior`."""
    fields = vars(model)
    if "columns" in fields:
        return model
    if isinstance(fields["column_posterior"], PackedPosterior):
        arrays = fields.pop("column_posterior").arrays()
        fields |= {f"column_posterior{suffix}": array for suffix, array in arrays.items()}
    return from_arrays(fields)
