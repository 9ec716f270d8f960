"""What users of statsmodels, pyfixest, scikit-learn, pandas and R try first, and what to write here."""

from __future__ import annotations

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast

from iboss_stream._errors import OptionError, listing, option

F = TypeVar("F", bound=Callable[..., Any])

# For each kind of guess: our answer, and the words that call for it, in lower case and without punctuation
_ANSWERS = {
    "synonym": {
        "target": "y targets response endog outcome depvar",
        "features": "x xs covariates predictors regressors exog usecols",
        "formula": "fml",
        "weight": "w weights sampleweight",
        "cluster": "clusters clusterby",
        "absorb": "fe fixef fixedeffects",
        "where": "subset filter query",
        "by": "groupby group groups split",
        "window": "rolling resample freq windowsize",
        "time": "timestamp timecolumn",
        "timezone": "tz",
        "cov": "vcov covtype se robust",
        "seed": "randomstate",
        "threads": "njobs jobs nthreads",
        "delimiter": "sep separator",
        "missing": "navalues nullvalues nastrings",
        "columns": "names colnames",
        "skip_lines": "skiprows skip",
        "sheet": "sheetname",
        "output": "out",
    },
    "keyword": {
        "the data come first, and all else by keyword: write ib.fit(data, formula='y ~ a + b'), or "
        "ib.fit((X, y))": "data df",
        "for a fit to each group, make ib.Grouped(ib.Selector(...), by=...), and call its consume(data) "
        "and to_frame()": "by maxgroups",
        "for a fit to each window, make ib.Windowed(ib.Selector(...), window=..., time=...), and call its "
        "consume(data) and to_frame()": "window step time grace keep",
        "ask each estimate, as in est.summary(anytime=True) or est.conf_int(anytime=True)": "anytime",
        "ask the estimate, as in est.summary(level=0.9) or est.conf_int(level=0.9)": "level conflevel",
        "write est.conf_int(alpha=0.1); method='ridge' and 'lasso' choose their own penalty": "alpha",
        "write cov=..., in estimate() or ib.fit()": "cov",
        "write method=..., in estimate() or ib.fit()": "method",
        "it describes the model, so give it to ib.Selector()": "target features formula weight "
        "cluster absorb where k seed bounds oninvalid",
        "it describes a file, so give it to consume()": "delimiter missing columns skiplines sheet encoding",
        "for estimates on the way, use watch()": "every seconds",
        "there is an intercept, unless the formula is like 'y ~ 0 + x'": "intercept fitintercept hasconst",
        "instruments come last in the formula, as in 'y ~ x | price ~ cost'": "iv instrument instruments",
    },
    "value": {
        "cov='classic'": "iid nonrobust unadjusted",
        "cluster='_row', which gives HC1 on all rows": "hetero hc0 hc1 hc2 white",
        "cluster='column'": "crv1 crv3 clustered",
        "cov='robust', which allows for dependence between nearby rows": "hac nw neweywest",
        "method='refined', the default, which is least squares on all rows": "ols wls lm qr pinv",
        "a formula with instruments, such as 'y ~ x | price ~ cost'": "iv 2sls tsls",
    },
    "attribute": {
        "coef": "coef coefs coefficients beta",
        "stderr": "bse se stderrors",
        "tvalues": "tstat tstats",
        "pvalues": "pvalue",
        "conf_int()": "confint",
        "cov": "vcov covparams",
        "r2": "rsquared score",
        "adj_r2": "rsquaredadj",
        "n": "nobs",
        "df": "dfresid",
        "to_frame()": "tidy topandas topolars",
        "test('a = b')": "ttest ftest waldtest",
        "effects()": "fixef",
        "plot()": "coefplot iplot",
        "predict(data), since an estimate does not hold all rows": "resid residuals fitted fittedvalues",
        "predict_interval(data)": "getprediction",
    },
    "function": {
        "needs the whole data, which a stream never has; write it with fixed numbers, such as "
        "I((x - 10) / 2) or I(x**2)": "center scale standardize poly bs ns cr cc cs mean std sd median rank",
        "needs other rows, and each row is read on its own; make it a column first, as with pandas' "
        "df['x'].shift() or SQL's LAG()": "lag lead shift diff l f d cumsum pctchange rolling",
        "is written C(column) in a formula": "factor i c category categorical",
        "is written log()": "ln",
        "is not needed: put an odd name in backticks": "q",
        "is written as arithmetic, since a comparison gives 0 or 1: I((x > 0) * x)": "ifelse where",
    },
}


def answer_to(kind: str, guess: object, form: str = "{}") -> str:
    """Ours, set in a `form`, however the guess is spelt. It is empty if we have none."""
    plain = re.sub(r"[\W_]", "", str(guess).lower().partition(":")[0])  # pyfixest has {"CRV1": column}
    return next((form.format(ours) for ours, words in _ANSWERS[kind].items() if plain in words.split()), "")


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an unknown one. Name ours for it, or else the call that takes it, or else the nearest."""
    if name := next((name for name in given if name not in known), None):
        ours = answer_to("synonym", name) or name
        close = difflib.get_close_matches(ours, known, n=1, cutoff=0.75)
        nearest = f"did you mean {option(close[0])}?" if close else f"the options are {listing(known, 40)}"
        advice = nearest if ours in known else answer_to("keyword", ours) or nearest
        raise OptionError(f"unknown option {name!r}; {advice}")


def guiding(function: F) -> F:
    """Answers a call with the wrong arguments, which Python would only refuse."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if "source" not in known:
            check_keywords(keywords, known)
        elif len(arguments) + ("source" in keywords) != 1:  # `fit` and `watch` check their own keywords
            raise OptionError(answer_to("keyword", "data"))
        return function(*arguments, **keywords)

    return cast(F, checked)
