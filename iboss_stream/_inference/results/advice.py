"""What a reader of an estimate should be told, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from iboss_stream._errors import listing, option
from iboss_stream._inference.checks import heterogeneity
from iboss_stream._inference.checks.codes import suspected_codes
from iboss_stream._inference.checks.comparison import aliased_only_here, lost_to_rounding
from iboss_stream._inference.checks.misfit import misfit_of
from iboss_stream._inference.covariances.table import CLUSTER, ROBUST
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.refined import unresolved_sd
from iboss_stream._inference.fits.solution import RowSet, Solution
from iboss_stream._inference.results.dependence import dependence_note
from iboss_stream._inference.results.keyed_advice import absorbed_away, keyed_warnings
from iboss_stream._inference.results.strength import LEAST_F, weak_instruments
from iboss_stream._inference.results.subdata import sample_of, subdata_of
from iboss_stream._inference.solving import WEIGHTED, rows_fitted, solve_overall

MISFIT_LEVEL = 0.01
_MOST_NAMED = 8
_LARGE_KAPPA = 1.2
# Condition numbers past which few of a double's 16 digits may be left. Cross-products square the number.
_ILL_CONDITIONED_ROWS = 1e7
_ILL_CONDITIONED_CROSS_PRODUCTS = 1e5


def warnings_for(
    data: FitData, solution: Solution, far_from_refined: Mapping[str, float], too_narrow: Mapping[str, float]
) -> Iterator[str]:
    rows = rows_fitted(data, solution)
    if rows is not RowSet.ALL and misfit_of(data).pvalue < MISFIT_LEVEL:
        yield _misfit(data, rows, bool(far_from_refined))
    for name, value, row in suspected_codes(data):
        held = "a value" if data.provenance.discreet else f"{value:.15g},"
        origin = subdata_of(data).origin(row) if row < data.k else sample_of(data).origin(row - data.k)
        yield (
            f"{name!r} holds {held} far from its other values (see {origin}). "
            f"If that is a code for a missing value, keep it out with {option('bounds')}."
        )
    yield from _on_instruments(data)
    yield from _aliasing(data, solution, rows)
    if far_from_refined:
        yield _far(data, solution, far_from_refined)
    if too_narrow:
        yield _too_narrow(solution, rows, too_narrow)
    # Classic errors stand in for these. A note says so, and it is a warning once they have failed elsewhere.
    if solution.classic_only and heterogeneity.too_narrow(data.solved, solve_overall(data)):
        names = listing(data.features[solution.kept[at]] for at in solution.classic_only)
        yield (
            f"The standard errors of {names} are probably too small. These slopes rest on one or two blocks "
            "of the stream, so they have classic errors, which the blocks contradict for other slopes."
        )
    if rows is RowSet.ALL and solution.penalty is None:
        yield from _limits_of_cross_products(data, solution)
    if solution.df <= 0 and solution.penalty is None:
        yield f"Standard errors are undefined: {solution.rows:,} row(s) leave no degrees of freedom."
    if not solution.converged:
        yield "The penalised fit did not converge, so its slopes are approximate."
    from_cross_products = rows is RowSet.ALL and data.fitted_cross is not None
    limit = _ILL_CONDITIONED_CROSS_PRODUCTS if from_cross_products else _ILL_CONDITIONED_ROWS
    if solution.condition > limit:
        yield (
            f"The covariates are ill-conditioned (condition number about {solution.condition:.0e} after "
            "scaling), so the coefficients may have few correct digits."
        )
    yield from keyed_warnings(data, solution)
    yield from data.provenance.notes


def _on_instruments(data: FitData) -> Iterator[str]:
    if data.unidentified:
        yield (
            f"Not identified, so not estimated: {listing(data.unidentified)}. Beyond the other features and "
            "any absorbed effects, the instruments vary in fewer ways than there are endogenous columns. The "
            "other slopes are those of a model without these."
        )
    for name, F in weak_instruments(data).items():
        beyond = ", given the other endogenous columns," if data.stages and data.stages.conditional else ""
        yield (
            f"The instruments are weak for {name!r}: with the default errors its first-stage F{beyond} is "
            f"{F:.3g}, below {LEAST_F}. The slopes may then be biased towards those of least squares, and "
            "their intervals miss far more often than they should."
        )


def _limits_of_cross_products(data: FitData, solution: Solution) -> Iterator[str]:
    if solution.kappa > _LARGE_KAPPA:
        yield (
            f"The refined fit sampled the rows for X'X, which made the slopes' variance {solution.kappa:.3g} "
            "times that of an exact fit (kappa). The usual cause is slopes that change along the stream. "
            f"For an exact fit, read the rows with {option('full', True)}."
        )
    if solution.df > 0 and (least := unresolved_sd(data)) is not None:
        measured = (
            "It was measured on the kept rows, which may miss rare misfits, so the standard errors may be "
            "far too small"
        )
        assumed = "With no kept rows it is taken to be that, so the standard errors may be far too large"
        yield (
            f"The residual standard deviation is unresolved: cross-products show only that it is below about "
            f"{least:.2g}. {measured if data.k else assumed}. Subtract from the response what is known to "
            "explain it, and refit."
        )


def _misfit(data: FitData, rows: RowSet, told_how_far: bool) -> str:
    # Name the feature whose slopes differ most, and up to two more that differ by two standard errors.
    size = np.nan_to_num(np.abs(misfit_of(data).z))
    ranked = np.argsort(-size, kind="stable")[:3]
    names = [data.features[j] for j in ranked if j == ranked[0] or size[j] > 2]
    pvalue = misfit_of(data).pvalue
    shown = f"= {pvalue:.2g}" if pvalue > 1e-16 else "< 1e-16"
    if rows is not RowSet.SUBDATA:
        way_out = "This fit still aims at the best linear summary of all rows. To do better, look"
    elif told_how_far:
        way_out = "Look"
    else:
        # The test has fired, so there are sampled rows for the weighted fit.
        better = "the default fit" if data.has_overall_fit else option("method", WEIGHTED.name)
        way_out = f"This fit may be far from a fit to all rows. Use {better}, look"
    return (
        f"The linear model does not hold at the extremes (misfit p {shown}): the selected rows and a "
        f"uniform sample give different slopes, most of all for {listing(names)}. {way_out} for "
        "bad values in the diagnostics, or transform the covariates with a formula."
    )


def _aliasing(data: FitData, solution: Solution, rows: RowSet) -> Iterator[str]:
    explained = aliased_only_here(data, solution)
    if explained:
        advice = "Use the default fit." if data.cross is not None else f"Use a larger {option('k')}."
        yield (
            f"Aliased in {rows.value} but not in the data, so not estimated: "
            f"{listing(data.features[j] for j in explained)}. The other slopes change meaning, since they "
            "take up the effect of what is left out. This happens when none of these rows has the reference "
            f"level of a set of dummies, or a rare value. {advice}"
        )
    if solution.penalty is None and (lost := lost_to_rounding(data)):
        start = f"Too nearly collinear for cross-products: {listing(data.features[j] for j in lost)}."
        if rows is RowSet.ALL:
            explained = lost
            yield (
                f"{start} These are not estimated, and the other slopes change meaning. Centre the columns "
                f"before taking powers, or use {option('method', WEIGHTED.name)}, which keeps twice the "
                "digits."
            )
        else:
            yield f"{start} So this fit could not be checked against the refined fit to all rows."
    explained = [*explained, *absorbed_away(data), *map(data.features.index, data.unidentified)]
    if aliased := sorted({*range(len(data.features))} - {*solution.kept, *explained}):
        assert solution.aliasing is not None
        has_rows = solution.df > 0
        why = "constant or collinear with earlier columns" if has_rows else "too few rows, or collinear"
        dependence = dependence_note(data.features, solution.aliasing, aliased) if has_rows else ""
        names = listing(data.features[j] for j in aliased)
        yield f"{dependence} Aliased, so not estimated ({why}): {names}.".lstrip()


def _too_narrow(solution: Solution, rows: RowSet, factors: Mapping[str, float]) -> str:
    if solution.cov_type == CLUSTER.name:
        others = "clustered"
        assumed = "independent clusters. The"
        way_out = f"Cluster by longer periods, or use {option('cov', ROBUST.name)}"
    else:
        others = "classic"
        assumed = "independent rows with equal variances. Over all rows,"
        way_out = "Use the default errors" if rows is RowSet.ALL else "Use the default fit and errors"
    (name, factor), *further = factors.items()
    sizes = [f"{factor:.1f} times the {others} ones for {name!r}"]
    sizes += [f"{factor:.1f} for {name!r}" for name, factor in further[:2]]
    more = f" (of {len(factors):,} such slopes)" if len(further) > 2 else ""
    verdict = "are" if rows is RowSet.ALL else "may be"  # a fit to few rows has larger errors to begin with
    return (
        f"The intervals {verdict} too narrow: the slopes vary along the stream more than they would for "
        f"{assumed} robust errors are {', '.join(sizes)}{more}. {way_out}."
    )


def _far(data: FitData, solution: Solution, refined: Mapping[str, float]) -> str:
    own = {data.features[j]: slope for j, slope in zip(solution.kept, solution.coef, strict=True)}
    pairs = [f"{name!r} is {_apart(own[name], refined[name])}" for name in list(refined)[:_MOST_NAMED]]
    if len(refined) > _MOST_NAMED:
        pairs.append(f"and {len(refined) - _MOST_NAMED} more")
    return (
        f"This fit is further from the refined fit to all rows than its standard errors allow: "
        f"{'; '.join(pairs)}. Use that fit, which is the default."
    )


def _apart(own: float, refined: float) -> str:
    """Both values, with enough digits to tell them apart."""
    # Show one digit past the first that differs. 17 digits tell any two doubles apart.
    digits = 4
    while digits < 17 and f"{own:.{digits - 1}g}" == f"{refined:.{digits - 1}g}":
        digits += 1
    return f"{own:.{digits}g} here and {refined:.{digits}g} there"
