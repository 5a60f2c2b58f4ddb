"""The Poisson problem on a 512 x 512 grid: `cg` against `scipy.sparse.linalg.cg`."""

import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from benchmarks.harness import publish, race
from torchopt_ext import cg

SIDE = 512
RTOL = 1e-8


def main() -> None:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    matrix = scipy.sparse.kronsum(line, line, format="csr")
    b = np.random.default_rng(0).standard_normal(SIDE**2)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    indices = (torch.from_numpy(index).long() for index in (matrix.indptr, matrix.indices))
    tensor = torch.sparse_csr_tensor(*indices, torch.from_numpy(matrix.data), check_invariants=True)
    answers: dict[str, tuple[np.ndarray, int]] = {}

    def ours() -> None:
        found = cg(tensor, torch.from_numpy(b), rtol=RTOL)
        answers["`cg`"] = found.x.numpy(), found.nit

    def peer() -> None:
        ticks: list[None] = []
        x, _ = scipy.sparse.linalg.cg(matrix, b, rtol=RTOL, callback=lambda _: ticks.append(None))
        answers["SciPy"] = x, len(ticks)

    seconds = race({"`cg`": ours, "SciPy": peer})
    errors = {
        name: np.linalg.norm(b - matrix @ x) / np.linalg.norm(b) for name, (x, _) in answers.items()
    }
    assert max(errors.values()) <= RTOL, errors
    ours_seconds, speedup = seconds["`cg`"], seconds["SciPy"] / seconds["`cg`"]
    iterations = answers["`cg`"][1]
    publish(
        __file__,
        "Linear conjugate gradients",
        f"`cg` solves Poisson's equation on a {SIDE} x {SIDE} grid to {RTOL:g} in {iterations} "
        f"iterations and {ours_seconds:.2f} s on {torch.get_num_threads()} threads: {speedup:.1f} "
        "times as fast as SciPy on one.",
    )


if __name__ == "__main__":
    main()
