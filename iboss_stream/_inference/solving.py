"""The table of methods. Whatever treats methods differently asks it, rather than comparing names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

from iboss_stream._errors import OptionError, listing, option, require
from iboss_stream._guesses import answer_to
from iboss_stream._inference.covariances.faded import with_decay
from iboss_stream._inference.covariances.table import (
    CLASSIC,
    CLUSTER,
    COVARIANCES,
    HC3,
    NO_ERRORS,
    ROBUST,
    SAMPLING,
    CovarianceSpec,
)
from iboss_stream._inference.fits import penalised, solvers
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.solution import Regression, RowSet, Solution
from iboss_stream._inference.needs import (
    CROSS_PRODUCTS,
    EXACT_CROSS_PRODUCTS,
    KEPT_ROWS,
    NO_INSTRUMENTS,
    UNIFORM_SAMPLE,
    Need,
)
from iboss_stream._options import Cov, Method


@dataclass(frozen=True)
class MethodSpec:
    name: Method
    title: str
    """The heading of the summary."""
    rows: RowSet
    solver: Callable[[FitData, str], Regression]
    """It is given the method's name, for the solution and for its messages."""
    covariances: tuple[CovarianceSpec, ...]
    """Those that it offers. The default is the first whose needs the model meets."""
    needs: tuple[Need, ...] = (NO_INSTRUMENTS, KEPT_ROWS)
    extra: str | None = None
    """The optional dependency that the solver imports."""

    @property
    def has_errors(self) -> bool:
        return self.covariances != (NO_ERRORS,)


def _penalised(name: Method, title: str) -> MethodSpec:
    """It fits the subdata where there are no sums of all rows, and every model has one or the other."""
    return MethodSpec(
        name, title, RowSet.ALL, penalised.fit, (NO_ERRORS,), needs=(NO_INSTRUMENTS,), extra="sklearn"
    )


def _fit_all_rows(data: FitData, method: str) -> Regression:
    return with_decay(data, solvers.fit_all_rows(data, method))


# Advice and reports speak of these three in particular.
IBOSS = MethodSpec(
    name="iboss",
    title="IBOSS least squares",
    rows=RowSet.SUBDATA,
    solver=solvers.fit_subdata,
    covariances=(CLASSIC, HC3),
)
REFINED = MethodSpec(
    name="refined",
    title="Refined least squares on all rows",
    rows=RowSet.ALL,
    solver=_fit_all_rows,
    covariances=(CLUSTER, ROBUST, CLASSIC),
    needs=(CROSS_PRODUCTS,),
)
WEIGHTED = MethodSpec(
    name="weighted",
    title="Weighted least squares",
    rows=RowSet.POOLED,
    solver=solvers.fit_pooled,
    covariances=(SAMPLING, HC3),
    needs=(NO_INSTRUMENTS, KEPT_ROWS, UNIFORM_SAMPLE),
)
_TABLE = (
    IBOSS,
    REFINED,
    WEIGHTED,
    MethodSpec(
        name="uniform",
        title="Least squares on a uniform sample",
        rows=RowSet.SAMPLE,
        solver=solvers.fit_sample,
        covariances=(CLASSIC, HC3),
        needs=(NO_INSTRUMENTS, KEPT_ROWS, UNIFORM_SAMPLE),
    ),
    MethodSpec(
        name="full",
        title="Least squares on all rows",
        rows=RowSet.ALL,
        solver=_fit_all_rows,
        covariances=(CLUSTER, ROBUST, CLASSIC),
        needs=(EXACT_CROSS_PRODUCTS,),
    ),
    _penalised("ridge", "Ridge"),
    _penalised("lasso", "Lasso"),
    _penalised("elasticnet", "Elastic net"),
)

METHODS: Mapping[str, MethodSpec] = {method.name: method for method in _TABLE}
ON_ALL_ROWS = tuple(method.name for method in _TABLE if method.rows is RowSet.ALL and method.has_errors)
_COV_NAMES = get_args(Cov)


def solve(data: FitData, method: str | None = None, cov: str | None = None) -> Solution:
    """What is None is the best that the data allow. The solution names it, and says why if second best."""
    spec, covariance = _choose(method, cov, lambda need: need.in_data(data))
    solution = covariance.compute(data.solved, spec.solver(data.solved, spec.name))
    if not data.has_intercept:
        solution = solution.through_origin()
    if method is None and spec is not REFINED:
        return replace(solution, fallback=f"This is the IBOSS fit, since {_lack(REFINED.needs, data)}.")
    if cov is None and covariance is CLASSIC and ROBUST in spec.covariances:
        lack = _lack(ROBUST.default_needs + ROBUST.needs, data)
        return replace(solution, fallback=f"The errors are classic, since {lack}.")
    return solution


def rows_fitted(data: FitData, solution: Solution) -> RowSet:
    is_on_subdata = solution.penalty is not None and solution.rows == data.k
    return RowSet.SUBDATA if is_on_subdata else METHODS[solution.method].rows


def _lack(needs: tuple[Need, ...], data: FitData) -> str:
    return next(need.lack() for need in needs if not need.in_data(data))


def solve_overall(data: FitData) -> Solution:
    """The fit to all rows that other fits are measured against. It needs `data.has_overall_fit`."""
    return REFINED.solver(data.solved, REFINED.name).solution


def check_request(method: str | None, cov: str | None, options: Mapping[str, Any]) -> None:
    """Refuse a fit that a model with these options could never give."""
    _choose(method, cov, lambda need: need.in_options(options))


def implied_options(method: str | None = None) -> dict[str, Any]:
    """The options to make a model with, beyond the defaults, so that it can give this fit.

    A name that is no method's implies none. It is refused when the fit is asked for.
    """
    needs = [need for spec in METHODS.values() if spec.name == method for need in spec.needs]
    return {name: value for need in needs for name, value in need.implies.items()}


def _choose(
    method: str | None, cov: str | None, met: Callable[[Need], bool]
) -> tuple[MethodSpec, CovarianceSpec]:
    """The table's entries for a request, or an OptionError that says why it cannot be served."""
    if method is None:
        # Errors that only a fit to all rows has are refused for what that fit lacks.
        on_all_rows = cov in (ROBUST.name, CLUSTER.name) or all(map(met, REFINED.needs))
        method = REFINED.name if on_all_rows else IBOSS.name
    if not isinstance(method, str) or method not in METHODS:
        raise OptionError(
            f"method must be one of {listing(METHODS, len(METHODS))}, not {method!r}"
            + answer_to("value", method, "; for that, use {}")
        )
    spec = METHODS[method]
    covariance = _default_covariance(spec, met) if cov is None else _named_covariance(spec, cov, met)
    if spec.extra is not None:
        require(spec.extra, spec.extra)
    for need in spec.needs:
        if not met(need):
            raise OptionError(f"{option('method', method)} {need.refusal()}")
    for need in covariance.needs:
        if not met(need):
            raise OptionError(f"{option('cov', covariance.asked_as)} {need.refusal()}")
    return spec, covariance


def _default_covariance(spec: MethodSpec, met: Callable[[Need], bool]) -> CovarianceSpec:
    possible = (each for each in spec.covariances if all(map(met, each.needs + each.default_needs)))
    return next(possible, spec.covariances[0])  # whose refusal will say what is missing


def _named_covariance(spec: MethodSpec, cov: str, met: Callable[[Need], bool]) -> CovarianceSpec:
    if cov not in _COV_NAMES:
        raise OptionError(
            f"cov must be one of {listing(_COV_NAMES)}, not {cov!r}"
            + answer_to("value", cov, "; for that, use {}")
        )
    for covariance in spec.covariances:
        if covariance.asked_as == cov:
            return covariance
    for need in IBOSS.needs:
        if cov == HC3.name and not met(need):
            raise OptionError(f"{option('cov', cov)} {need.refusal()}")
    why = COVARIANCES[cov].limit if spec.has_errors else "would be invalid after a penalty"
    refusal = f"{option('cov', cov)} {why}, so it is not available with {option('method', spec.name)}"
    if cov == HC3.name and ROBUST in spec.covariances:
        refusal += (
            f". Its default errors allow for unequal variances too. For HC3 on the subdata, add "
            f"{option('method', IBOSS.name)}"
        )
    elif COVARIANCES[cov] in REFINED.covariances:
        refusal += f". Leave out {option('method')}, to fit all rows"
    raise OptionError(refusal)
