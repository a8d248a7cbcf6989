"""Converting the data frames and series of other libraries, such as Polars, to pandas and NumPy.

Every reader of the user's tables calls `as_pandas` first, so the rest of skbv needs to know only
pandas. The other libraries are reached through narwhals, which gives them one interface.
"""

from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd

# Values of these types need no conversion.
NATIVE = (float, int, np.ndarray, np.generic, dict, list, tuple, str, pd.Series, pd.DataFrame)


def as_pandas(data: Any, *, keep_dtypes: bool = False) -> Any:
    """Return another library's frame as a DataFrame, and its series as an array.

    Such a series has no index, which is why it becomes an array. Anything else is returned as it
    is. Columns are converted through NumPy, so that users of Polars need not install PyArrow.

    With `keep_dtypes`, categories stay categories, and integers with missing values stay integers.
    pandas has no dtype for dates without a time, so ``attrs["dates"]`` names those columns.
    """
    if isinstance(data, NATIVE):
        return data
    wrapped: Any = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        return wrapped.to_numpy() if isinstance(wrapped, narwhals.Series) else data
    convert = _with_dtype if keep_dtypes else narwhals.Series.to_numpy
    frame = pd.DataFrame({name: convert(wrapped[name]) for name in wrapped.columns})
    if dates := [name for name, dtype in wrapped.schema.items() if dtype == narwhals.Date]:
        frame.attrs["dates"] = dates
    return frame


def _with_dtype(column: Any) -> Any:
    """Return a narwhals column in the dtype of pandas that is nearest to its own."""
    dtype = column.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum):
        is_enum = dtype == narwhals.Enum
        categories = column.cat.get_categories().to_list() if is_enum else None
        return pd.Categorical(column.to_list(), categories, ordered=is_enum)
    if column.null_count() and (dtype == narwhals.Boolean or dtype.is_integer()):
        return pd.array(column.to_list(), "boolean" if dtype == narwhals.Boolean else str(dtype))
    if dtype in (narwhals.Struct, narwhals.Array):  # NumPy would spread these over two axes.
        return pd.Series(column.to_list(), dtype=object)
    if zone := getattr(dtype, "time_zone", None):
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(zone)
    return column.to_numpy()
