"""HiGHS as the reader of MPS files and as the peer, for the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse
import torch


def silent_highs(**options: Any) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def load(path: Path) -> highspy.Highs:
    highs = silent_highs()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}.")
    return highs


def read_mps(path: Path) -> tuple[dict[str, torch.Tensor], float]:
    """`linprog`'s arguments and the objective's constant. A range becomes two inequalities."""
    lp = load(path).getLp()
    matrix, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    A = scipy.sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape).toarray()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    capped, floored = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    arrays = {
        "c": lp.col_cost_,
        "A_ub": np.vstack([A[capped], -A[floored]]),
        "b_ub": np.concatenate([high[capped], -low[floored]]),
        "A_eq": A[equal],
        "b_eq": high[equal],
        "lower": lp.col_lower_,
        "upper": lp.col_upper_,
    }
    return {name: torch.from_numpy(np.array(value)) for name, value in arrays.items()}, lp.offset_
