"""What a user can ask of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from dask_dclbm.errors import InputError

SEARCHES = ("none", "quick", "thorough")
TRANSFORMS = ("auto", "none", "binary", "log1p")
Size = int | Literal["auto"]
# The most clusters a side that `auto` may choose by default, and with `max_clusters="auto"`.
DEFAULT_CAP, HIGHEST_AUTO_CAP = 32, 1024


@dataclass(frozen=True)
class FitSettings:
    """The settings that decide a fit's answer."""

    n_row_clusters: Size = "auto"
    n_column_clusters: Size = "auto"
    max_clusters: Size = DEFAULT_CAP
    search: str = "quick"
    seed: int = 0
    degree_corrected: bool = True
    transform: str = "auto"
    min_row_degree: float = 0
    min_column_degree: float = 0
    max_iter: int = 500
    tol: float = 1e-6

    def __post_init__(self) -> None:
        for name, (allowed, wanted) in _RULES.items():
            value = getattr(self, name)
            if not allowed(value):
                raise InputError(
                    f"{_FLAGS.get(name) or _flag(name)} must be {wanted}, not {value!r}."
                )
            if hasattr(value, "item"):  # NumPy scalars are not JSON.
                object.__setattr__(self, name, value.item())
        # The paper's algorithm and the classical model are defined on the weights as they are.
        if self.transform == "auto" and (self.search == "none" or not self.degree_corrected):
            object.__setattr__(self, "transform", "none")
        if self.search == "none" and self.chooses_sizes:
            raise InputError(
                "--search none cannot choose the number of clusters. Give -k and -l, "
                "or use --search quick."
            )

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "FitSettings":
        """Take the settings among the estimator's parameters. With no whole seed, one is drawn."""
        named = {_FIELDS_OF_KEYWORDS.get(name, name): value for name, value in keywords.items()}
        if named.get("seed", 0) is None or hasattr(named.get("seed"), "randint"):
            from sklearn.utils import check_random_state

            named["seed"] = check_random_state(named["seed"]).randint(2**31 - 1)
        return cls(**{name: value for name, value in named.items() if name in _RULES})

    def keywords(self) -> dict[str, Any]:
        """Return the settings under the names of the estimator's parameters."""
        names = {field: keyword for keyword, field in _FIELDS_OF_KEYWORDS.items()}
        return {names.get(name, name): value for name, value in vars(self).items()}

    @property
    def sizes(self) -> tuple[Size, Size]:
        return self.n_row_clusters, self.n_column_clusters

    @property
    def could_be_tempered(self) -> bool:
        """Whether the transform "auto" would judge the weights, in place of the one named."""
        return self.transform != "auto" and self.search != "none" and self.degree_corrected

    @property
    def chooses_sizes(self) -> bool:
        return "auto" in self.sizes


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _at_least(least: int, kind: type = Integral) -> Callable[[Any], bool]:
    def allowed(value: Any) -> bool:
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        return is_number and bool(least <= value < float("inf"))

    return allowed


_FIELDS_OF_KEYWORDS = {"random_state": "seed", "weight_transform": "transform"}
_FLAGS = {"n_row_clusters": "-k", "n_column_clusters": "-l", "degree_corrected": "degree_corrected"}
_SIZE = (lambda value: value == "auto" or _at_least(1)(value), "a whole number from 1, or 'auto'")
_COUNT = (_at_least(1), "a whole number from 1")
_AMOUNT = (_at_least(0, Real), "a number from 0")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "n_row_clusters": _SIZE,
    "n_column_clusters": _SIZE,
    "max_clusters": _SIZE,
    "search": (lambda value: value in SEARCHES, f"one of {', '.join(SEARCHES)}"),
    "seed": (_at_least(0), "a whole number from 0"),
    "degree_corrected": (lambda value: value in (True, False), "true or false"),
    "transform": (lambda value: value in TRANSFORMS, f"one of {', '.join(TRANSFORMS)}"),
    "min_row_degree": _AMOUNT,
    "min_column_degree": _AMOUNT,
    "max_iter": _COUNT,
    "tol": _AMOUNT,
}
