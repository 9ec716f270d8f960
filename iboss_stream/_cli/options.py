"""The flags that describe a model and the answer wanted from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from iboss_stream._errors import OptionError
from iboss_stream._options import Cov, Method

_MODEL = "Model"
_ANSWER = "Answer"


def _model(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=_MODEL, show_default=False)


@dataclass(frozen=True)
class ModelFlags:
    target: Annotated[str | None, _model("The response column.", metavar="NAME")] = None
    features: Annotated[
        str | None, _model("Covariates. For files, the default is every other numeric column.", metavar="A,B")
    ] = None
    formula: Annotated[
        str | None, _model("In place of target and features: 'log(y) ~ a*b + C(g)'.", metavar="TEXT")
    ] = None
    k: Annotated[int | None, _model("Rows to keep. Default: max(1000, 10p).", "--k")] = None
    select_on: Annotated[str | None, _model("Select on these covariates, fit on all.", metavar="A,B")] = None
    sample_size: Annotated[int | None, _model("Rows in the uniform sample. Default: k; 0 for none.")] = None
    bounds: Annotated[
        list[str] | None,
        _model("Skip rows outside a range; either end may be empty. Repeatable.", metavar="NAME=LOW:HIGH"),
    ] = None
    weight: Annotated[
        str | None, _model("A column of weights, as in weighted least squares.", metavar="NAME")
    ] = None
    cluster: Annotated[
        str | None, _model("Cluster the errors of --method refined by this column.", metavar="NAME")
    ] = None
    absorb: Annotated[
        str | None, _model("One to three columns of levels, as fixed effects.", metavar="A,B")
    ] = None
    where: Annotated[
        list[str] | None,
        _model("Use only these rows: \"kind == 'sale' and price > 0\". Repeatable.", metavar="EXPRESSION"),
    ] = None
    no_refine: Annotated[
        bool, _model("Keep no sums for --method refined, which also checks the other fits.", "--no-refine")
    ] = False
    full: Annotated[bool, _model("Keep exact cross-products, for --method full.", "--full")] = False
    seed: Annotated[int | None, _model("Decides ties and the uniform sample. Default: 0.")] = None

    def selector_options(self) -> dict[str, Any]:
        """The `Selector` arguments for the flags that were given."""
        options = {
            **vars(self),
            "features": split_names(self.features),
            "cluster": split_names(self.cluster),
            "absorb": split_names(self.absorb),
            "select_on": split_names(self.select_on),
            "bounds": dict(map(_bound, self.bounds)) if self.bounds else None,
            "where": _all_of(self.where) if self.where else None,
            "full": self.full or None,
            "no_refine": None,
            "refine": False if self.no_refine else None,
        }
        return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class AnswerFlags:
    method: Annotated[
        Method | None,
        Option(help="Which fit to report.", rich_help_panel=_ANSWER),
    ] = None
    cov: Annotated[
        Cov | None,
        Option(
            help="Standard errors: hc3 allows unequal variances; robust, "
            "for --method refined or full, also dependent rows; cluster is the default with --cluster.",
            rich_help_panel=_ANSWER,
        ),
    ] = None


@dataclass(frozen=True)
class EstimateFlags(AnswerFlags):
    """For the commands that print coefficients."""

    anytime: Annotated[
        bool,
        Option(
            "--anytime",
            help="Give wider intervals and p-values that hold however often you look.",
            rich_help_panel=_ANSWER,
        ),
    ] = False


JsonFlag = Annotated[bool, Option("--json", help="Print JSON, one object a line.", rich_help_panel=_ANSWER)]


def split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _all_of(conditions: list[str]) -> str:
    return conditions[0] if len(conditions) == 1 else " and ".join(f"({each})" for each in conditions)


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, span = text.rpartition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in span.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise OptionError(f"--bounds takes NAME=LOW:HIGH, such as depth=0:100 or price=0:, not {text!r}")
    return name.strip(), (low, high)
