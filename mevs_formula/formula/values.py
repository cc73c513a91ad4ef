"""The kinds of value that an R expression has here.

The functions that a formula may call are annotated with the values that they accept. A formula can hand them
anything, so each checks its arguments, and ``evaluate.errors_naming`` words whatever gets past the checks.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Array

#: One logical, number, string or date.
Scalar: TypeAlias = bool | int | float | str | np.generic
#: A value for each row: an array of floats, logicals, dates or text (dtype object), or a factor.
#: Integers that a float cannot hold, such as long IDs, stay integers.
Column: TypeAlias = Array | pd.Categorical
#: The value of an R expression: a scalar, a vector or matrix, a factor, or a list in Python's spelling.
#: R's NULL is None, and is named apart wherever it is allowed.
Value: TypeAlias = Scalar | Column | Sequence[float] | Sequence[str]
#: One float, or an array of them.
Numbers: TypeAlias = np.float64 | Array
#: What was learnt from the data, such as a call's knots or levels. It is plain data, and part of the saved format.
State: TypeAlias = dict[str, Any]
