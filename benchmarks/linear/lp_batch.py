"""`linprog` against HiGHS: many small problems, growth with the batch, and one large problem."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import highspy
import numpy as np
import torch

from benchmarks.harness import publish, race, reference_data
from reference.highs import load, read_mps, silent_highs
from torchopt_ext import linprog

ROWS, COLUMNS = 20, 30


def packing(count, rows=ROWS, columns=COLUMNS):
    """Positive data, so the origin is feasible."""
    torch.manual_seed(0)
    A = torch.rand(count, rows, columns, dtype=torch.float64)
    return -torch.rand_like(A[:, 0]), A, 1 + torch.rand_like(A[:, :, 0])


def gaussian(count, slack=1.0):
    """Signed data round a primal and a dual feasible point, so both phases are needed."""
    torch.manual_seed(0)
    A = torch.randn(count, ROWS, COLUMNS, dtype=torch.float64)
    x, z = torch.rand(2, count, COLUMNS, dtype=torch.float64)
    y, s = torch.rand(2, count, ROWS, dtype=torch.float64)
    return z - torch.einsum("bi,bij->bj", y, A), A, torch.einsum("bij,bj->bi", A, x) + slack * s


def free(count):
    """As `gaussian`, with no bounds on x. More rows than variables keep the optimum finite."""
    torch.manual_seed(0)
    A = torch.randn(count, COLUMNS, ROWS, dtype=torch.float64)
    x = torch.randn(count, ROWS, dtype=torch.float64)
    y, s = torch.rand(2, count, COLUMNS, dtype=torch.float64)
    return -torch.einsum("bi,bij->bj", y, A), A, torch.einsum("bij,bj->bi", A, x) + s


def highs_loop(c, A, b, equalities=False, lower=0.0):
    """The optima by one reused solver, with all that the problems share built once."""
    highs, (m, n) = silent_highs(presolve="off"), A.shape[1:]
    head = (n, m, m * n, int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0)
    bounds, no_floor = (np.full(n, lower), np.full(n, np.inf)), np.full(m, -np.inf)
    pattern = (np.arange(0, m * n, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), m))
    continuous, optima = np.zeros(n, dtype=np.int32), []
    for costs, matrix, right in zip(c.numpy(), A.numpy(), b.numpy(), strict=True):
        rows = (right if equalities else no_floor, right)
        highs.passModel(*head, costs, *bounds, *rows, *pattern, matrix.ravel(), continuous)
        highs.run()
        optima.append(highs.getObjectiveValue())
    return torch.tensor(optima, dtype=torch.float64)


def against_the_loop(data, rounds, equalities=False, lower=0.0):
    """The seconds of `linprog` and of HiGHS, once they are seen to agree."""
    c, A, b = data
    rows = {"A_eq": A, "b_eq": b} if equalities else {"A_ub": A, "b_ub": b}
    runners = {
        "ours": lambda: linprog(c, **rows, lower=lower).fun,
        "peer": lambda: highs_loop(*data, equalities, lower),
    }
    torch.testing.assert_close(runners["ours"](), runners["peer"](), rtol=1e-7, atol=1e-7)
    return race(runners, rounds).values()


def cost_of_a_batch(count):
    """Seconds, and the megabytes that the call adds to the peak. Needs a process of its own."""
    torch.set_num_threads(1)
    linprog(*packing(2))
    data, per_megabyte = packing(count), 2**20 if sys.platform == "darwin" else 2**10
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    assert linprog(*data).success.all()
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return race({"ours": lambda: linprog(*data)}, rounds=1)["ours"], added / per_megabyte


def growth(count):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(cost_of_a_batch, count).result()


def one_large(name):
    """How many times as fast HiGHS is, at its defaults."""
    path = reference_data() / "netlib" / f"{name}.mps.gz"
    (problem, constant), highs, found = read_mps(path), load(path), []

    def peer():
        highs.clearSolver()
        highs.run()

    ours, theirs = race(
        {"ours": lambda: found.append(linprog(**problem)), "peer": peer}, 3
    ).values()
    assert abs((found[0].fun + constant) / highs.getObjectiveValue() - 1) < 1e-7
    return ours / theirs


def kinds(count, rounds):
    """The seconds of `linprog` and of HiGHS for each kind of problem."""
    cases = {
        "Uniform, Ax <= b, origin feasible": (packing, {}),
        "Gaussian, Ax <= b, both phases": (gaussian, {}),
        "Gaussian, Ax = b": (partial(gaussian, slack=0.0), {"equalities": True}),
        "Gaussian, Ax <= b, x free": (free, {"lower": -np.inf}),
    }
    return {
        name: against_the_loop(make(count), rounds, **form) for name, (make, form) in cases.items()
    }


def main():
    gains = [peer / ours for ours, peer in kinds(1000, rounds=11).values()]
    ours, peer = against_the_loop(packing(1), rounds=21)
    (seconds, megabytes), large = growth(100_000), one_large("ship12l")
    publish(
        __file__,
        "Linear programs in a batch",
        f"On 1,000 dense {ROWS} x {COLUMNS} problems of {len(gains)} kinds, `linprog` on "
        f"{torch.get_num_threads()} threads is {min(gains):.1f} to {max(gains):.1f} times as fast "
        "as a loop over one reused HiGHS solver, on one thread without presolve. 100,000 take "
        f"{seconds:.2f} s and {megabytes:.0f} MB on one thread. HiGHS is {ours / peer:.0f} times "
        f"as fast on one such problem, and {large:.0f} times on Netlib's large, sparse ship12l.",
    )


if __name__ == "__main__":
    main()
