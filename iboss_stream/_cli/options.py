"""The flags that describe a model and the answer wanted from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from iboss_stream._cli.flags import flag, given
from iboss_stream._errors import OptionError
from iboss_stream._options import Cov, Method, OnLimit

_model = partial(flag, "Model")
answer_flag = partial(flag, "Answer")


@dataclass(frozen=True)
class ModelFlags:
    target: Annotated[str | None, _model("The response column, or several.", "A,B")] = None
    features: Annotated[
        str | None, _model("Covariates. For files, the default is every other numeric column.", "A,B")
    ] = None
    formula: Annotated[
        str | None, _model("In place of target and features: 'log(y) ~ a*b + C(g)'.", "TEXT")
    ] = None
    k: Annotated[
        int | None, _model("Rows to keep. Default: max(1000, 10p); 0 for sums alone.", None, "--k")
    ] = None
    select_on: Annotated[str | None, _model("Select on these covariates, fit on all.", "A,B")] = None
    sample_size: Annotated[int | None, _model("Rows in the uniform sample. Default: k; 0 for none.")] = None
    bounds: Annotated[
        list[str] | None,
        _model("Skip rows outside a range; either end may be empty. Repeatable.", "NAME=LOW:HIGH"),
    ] = None
    weight: Annotated[str | None, _model("A column of weights, as in weighted least squares.", "NAME")] = None
    cluster: Annotated[str | None, _model("Cluster the errors by a column, two, A^B or _row.", "A,B")] = None
    absorb: Annotated[str | None, _model("One to three columns of levels, as fixed effects.", "A,B")] = None
    where: Annotated[
        list[str] | None,
        _model("Use only these rows: \"kind == 'sale' and price > 0\". Repeatable.", "EXPRESSION"),
    ] = None
    no_refine: Annotated[
        bool, _model("Keep no sums of all rows, which leaves the IBOSS fit.", None, "--no-refine")
    ] = False
    full: Annotated[bool, _model("Keep exact cross-products, for --method full.", None, "--full")] = False
    on_limit: Annotated[
        OnLimit | None,
        _model("Leave out rows past a limit of memory or groups; do not stop.", "skip"),
    ] = None
    seed: Annotated[int | None, _model("Decides ties and the uniform sample. Default: 0.")] = None

    def selector_options(self) -> dict[str, Any]:
        """The `Selector` arguments for the flags that were given."""
        return given(
            {
                **vars(self),
                "target": split_names(self.target),
                "features": split_names(self.features),
                "cluster": split_names(self.cluster),
                "absorb": split_names(self.absorb),
                "select_on": split_names(self.select_on),
                "bounds": dict(map(_bound, self.bounds)) if self.bounds else None,
                "where": all_of(self.where),
                "full": self.full or None,
                "no_refine": None,
                "refine": False if self.no_refine else None,
            }
        )


@dataclass(frozen=True)
class AnswerFlags:
    method: Annotated[
        Method | None, answer_flag("Which fit. The default is that to all rows; iboss is the paper's.")
    ] = None
    cov: Annotated[
        Cov | None,
        answer_flag(
            "Which standard errors. Those of all rows are robust by default, or clustered with --cluster. "
            "classic assumes independent rows; hc3 is for the fits to kept rows."
        ),
    ] = None


@dataclass(frozen=True)
class EstimateFlags(AnswerFlags):
    """For the commands that print coefficients."""

    anytime: Annotated[
        bool,
        answer_flag("Give wider intervals and p-values that hold however often you look.", None, "--anytime"),
    ] = False


@dataclass(frozen=True)
class AskFlags:
    """For the commands that start from a saved state."""

    target: Annotated[str | None, answer_flag("Which of several responses.", "NAME")] = None
    formula: Annotated[
        str | None, answer_flag("Another model of the columns that the state has kept: 'z ~ a + b'.", "TEXT")
    ] = None

    def load(self, state: Path) -> Any:
        """The saved model, as one that answers for this."""
        from iboss_stream import load
        from iboss_stream._api.base import asking

        return asking(load(state), self.target, self.formula)


JsonFlag = Annotated[bool, answer_flag("Print JSON, one object a line.", None, "--json")]


def split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def all_of(conditions: list[str] | None) -> str | None:
    if not conditions:
        return None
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
