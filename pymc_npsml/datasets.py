"""Data that ships with the package."""

from importlib import resources

import pandas as pd

__all__ = ["tbill"]


def tbill() -> pd.Series:
    """Return the US 3-month Treasury bill rate, in decimals, for 203 quarters from 1959 to 2009.

    These are quarterly averages of the secondary-market rate, so use ``dt=0.25``. The data is in
    the public domain. It comes from the Federal Reserve Bank of St. Louis (FRED), as compiled by
    Skipper Seabold for the ``macrodata`` set of statsmodels, where it is ``tbilrate``.
    """
    with (resources.files(__package__) / "tbill.csv").open() as file:
        table = pd.read_csv(file, comment="#", index_col="quarter", parse_dates=True)
    return (table["percent"] / 100).rename("tbill")
