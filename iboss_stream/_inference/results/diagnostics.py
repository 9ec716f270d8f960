"""How each row of the subdata bears on the IBOSS fit, and how informative the subdata is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from iboss_stream._inference.checks.codes import suspected_codes
from iboss_stream._inference.fits.data import FitData
from iboss_stream._inference.fits.lstsq import LEVERAGE_MARGIN, triangle
from iboss_stream._inference.results.subdata import Subdata, columns_of, subdata_of
from iboss_stream._inference.results.summary import Summary, number
from iboss_stream._inference.results.tables import strict, to_native
from iboss_stream._pickling import Versioned


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Versioned):
    """How each selected row bears on the IBOSS fit, as `Selector.diagnostics` gives it.

    The arrays have one entry for each row of `subdata`. With weights, leverage, studentised residuals and
    Cook's distances are those of weighted least squares. What is undefined for a row is NaN.

    Attributes
    ----------
    subdata : Subdata
        The selected rows. Its `origin(row)` says where to find one.
    fitted, residual : ndarray
        The fit's value at each row, with the plain intercept, and the response less that value.
    leverage : ndarray
        The diagonal of the hat matrix, without the part of any absorbed effects.
    studentized : ndarray
        Each residual over its standard error with the row left out (externally studentised).
    cooks_distance : ndarray
        How far the coefficients move when the row is left out.
    d_efficiency : float
        det(X'X) over the bound of the paper's Theorem 2, to the power 1 / (p + 1), for the columns selected
        on. It is 1 if the rows fill the corners of the data's range evenly. Weights play no part.

    Examples
    --------
    >>> import numpy as np
    >>> import iboss_stream as ib
    >>> x = np.arange(1000.0)
    >>> y = 2 * x + np.sin(x)
    >>> y[997] = -1
    >>> sel = ib.Selector(k=20)
    >>> sel.update(x[:, None], y)
    >>> sel.diagnostics().suspicious(1)[0]["origin"]
    'position 997'
    """

    __module__ = "iboss_stream"

    subdata: Subdata
    fitted: np.ndarray
    residual: np.ndarray
    leverage: np.ndarray
    studentized: np.ndarray
    cooks_distance: np.ndarray
    d_efficiency: float
    _codes: tuple[tuple[str, float, int], ...]

    def suspicious(self, count: int = 10) -> list[dict[str, Any]]:
        """List the rows to look at first: one for each suspected code, then the largest Cook's distances.

        Parameters
        ----------
        count : int
            The most rows to list.

        Returns
        -------
        list of dict
            For each row: "row" (its index in `subdata`), "origin", "heap", "note" (what looks like a
            missing-value code, or None), "values" by feature, "response", and each measure.
        """
        # A row of leverage 1 has no Cook's distance, but it decides a coefficient by itself.
        influence = np.where(self.leverage > 1 - LEVERAGE_MARGIN, np.inf, np.nan_to_num(self.cooks_distance))
        influential = np.argsort(-influence, kind="stable")[:count].tolist()
        codes = {row: f"{name} = {value:.15g} looks like a code" for name, value, row in self._codes}
        rows = list(dict.fromkeys([*codes, *influential]))[:count]
        return [
            {
                "row": row,
                "origin": self.subdata.origin(row),
                "heap": self.subdata.heap[row],
                "note": codes.get(row),
                "values": dict(zip(self.subdata.features, self.subdata.X[row].tolist(), strict=True)),
                "response": float(self.subdata.y[row]),
                **strict({name: float(column[row]) for name, column in self._measures().items()}),
            }
            for row in rows
        ]

    def to_dict(self) -> dict[str, Any]:
        """Give the findings as plain data for strict JSON.

        Returns
        -------
        dict
            "d_efficiency", and the ten rows of `suspicious`. None stands where a number is undefined.
        """
        return strict({"d_efficiency": self.d_efficiency, "suspicious": self.suspicious()})

    def to_frame(self, backend: str = "polars") -> Any:
        """Give every selected row with its measures, as a data frame.

        Parameters
        ----------
        backend : {"polars", "pandas", "pyarrow"}
            The library whose frame to make. It must be installed.

        Returns
        -------
        DataFrame or Table
            The columns of `Subdata.to_frame`, then one for each of this object's arrays.
        """
        return to_native(columns_of(self.subdata, self._measures()), backend)

    def summary(self, count: int = 10) -> Summary:
        """Make a table of the most suspicious rows.

        Parameters
        ----------
        count : int
            The most rows to show.

        Returns
        -------
        str
            The table as text. A notebook shows it as HTML.
        """
        found = self.suspicious(count)
        table = [["origin", "heap", "response", "fitted", "leverage", "studentized", "Cook's D"]]
        for entry in found:
            row = entry["row"]
            measures = (self.leverage[row], self.studentized[row], self.cooks_distance[row])
            levels = (number(entry["response"]), number(self.fitted[row]))
            table.append([entry["origin"], entry["heap"], *levels, *(number(m, ".3g") for m in measures)])
        heading = [
            "Most suspicious rows of the subdata",
            f"D-efficiency = {number(self.d_efficiency, '.3g') or 'undefined'}",
        ]
        notes = [f"{entry['origin']}: {entry['note']}." for entry in found if entry["note"]]
        return Summary.of(heading, table, notes)

    def __repr__(self) -> str:
        return f"<Diagnostics: {len(self.subdata):,} rows, D-efficiency {self.d_efficiency:.3g}>"

    def _repr_html_(self) -> str:
        return self.summary().html

    def _measures(self) -> dict[str, np.ndarray]:
        names = ("fitted", "residual", "leverage", "studentized", "cooks_distance")
        return {name: getattr(self, name) for name in names}


def diagnose(data: FitData) -> Diagnostics:
    subdata = subdata_of(data)
    fit = data.fit
    X, y, _ = data.selected.values
    w = data.selected.values.w
    residual = fit.residuals(X, y)
    leverage = fit.leverage(fit.whitened(X), w)
    rank = len(fit.kept) + data.has_intercept
    df = len(subdata) - len(fit.kept) - 1 - data.absorbed_df(len(subdata))
    with np.errstate(all="ignore"):
        # Absorbed effects shrink a residual too. They are no part of `leverage`, which is on the slopes.
        h = leverage + data.selected.effect_leverage
        one_minus_h = np.where(h < 1 - LEVERAGE_MARGIN, 1 - h, np.nan)
        # The internally studentised residual r has r^2 = w e^2 / (s^2 (1 - h)), where s^2 = rss / df.
        squared = w * residual**2 * df / (fit.rss * one_minus_h)
        # Leaving the row out of s^2 gives t^2 = r^2 (df - 1) / (df - r^2).
        studentized = np.sign(residual) * np.sqrt(squared * (df - 1) / np.maximum(df - squared, 0.0))
        cooks_distance = squared * leverage / (rank * one_minus_h)
    selected_on = np.intersect1d(data.provenance.selected_on, fit.kept).astype(int)
    return Diagnostics(
        subdata=subdata,
        fitted=subdata.y - residual,
        residual=residual,
        leverage=leverage,
        studentized=studentized,
        cooks_distance=cooks_distance,
        d_efficiency=_d_efficiency(subdata.X[:, selected_on]),
        _codes=tuple(code for code in suspected_codes(data) if code[2] < data.k),
    )


def _d_efficiency(Z: np.ndarray) -> float:
    """The subdata holds each selected column's least and greatest value, so its range is the full one."""
    k, p = Z.shape
    if not p:
        return np.nan
    # With each column scaled to a range of 2, the bound is k^(p+1), and the intercept's k cancels.
    Z = Z - Z[0]
    half_range = np.ptp(Z, axis=0) / 2
    R = triangle((Z - Z.mean(axis=0)) / (half_range * np.sqrt(k)))
    log_determinant = 2 * np.log(np.abs(np.diag(R))).sum()  # of R'R
    return float(np.exp(log_determinant / (p + 1)))
