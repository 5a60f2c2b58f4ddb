"""`linprog` against HiGHS: many small problems, growth with the batch, and one large problem."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import highspy
import numpy as np
import torch

from benchmarks.harness import Headline, publish, race, reference_data, table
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


def growth():
    counts, context = (1_000, 10_000, 100_000), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        costs = dict(zip(counts, pool.map(cost_of_a_batch, counts), strict=True))
    rows = [
        (f"{n:,}", f"{s:.2f}", f"{s / n * 1e6:.0f}", f"{mb:.0f}", f"{mb / n * 1024:.1f}")
        for n, (s, mb) in costs.items()
    ]
    return table(["Problems", "Seconds", "µs each", "Added peak MB", "kB each"], rows)


def one_large(name):
    path = reference_data() / "netlib" / f"{name}.mps.gz"
    (problem, constant), highs, found = read_mps(path), load(path), []

    def peer():
        highs.clearSolver()
        highs.run()

    ours, theirs = race(
        {"ours": lambda: found.append(linprog(**problem)), "peer": peer}, 3
    ).values()
    assert abs((found[0].fun + constant) / highs.getObjectiveValue() - 1) < 1e-7
    size = f"{highs.getNumRow():,} x {highs.getNumCol():,}"
    return f"Netlib's {name}", size, f"{ours:.2f}", f"{theirs:.3f}", f"{ours / theirs:.0f}"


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
    seconds = kinds(1000, rounds=11)
    rows = [
        (name, f"{ours * 1e3:.0f}", f"{peer * 1e3:.0f}", f"{peer / ours:.1f}")
        for name, (ours, peer) in seconds.items()
    ]
    gains = [peer / ours for ours, peer in seconds.values()]
    ours, peer = against_the_loop(packing(1), rounds=21)
    publish(
        __file__,
        "Linear programs in a batch",
        f"1,000 dense problems in float64, with {ROWS} rows and {COLUMNS} variables, or the "
        "reverse where x is free. One `linprog` call, with its checks, runs on torch's default "
        f"{torch.get_num_threads()} threads. The peer is a loop over one reused `highspy` solver "
        "with presolve off, whose simplex method uses one thread. The optima agree to 1e-7. "
        "Times are medians of interleaved runs.",
        table(["Data", "linprog, ms", "HiGHS loop, ms", "Times as fast"], rows),
        f"On one such problem alone HiGHS is {ours / peer:.0f} times as fast: {peer * 1e3:.1f} ms "
        f"against {ours * 1e3:.1f} ms.",
        "Time and memory as the batch of uniform problems grows, on one thread:",
        growth(),
        "On one large sparse problem HiGHS, with its defaults, is far faster.",
        table(
            ["Problem", "Size", "linprog, s", "HiGHS, s", "HiGHS is faster by"],
            [one_large(name) for name in ("ship12l",)],
        ),
        summary=[
            Headline(
                "1,000 small linear programs, `linprog`",
                "A loop over HiGHS",
                f"{min(gains):.1f} to {max(gains):.1f} times as fast",
                f"On {torch.get_num_threads()} threads against one. HiGHS is "
                f"{ours / peer:.0f} times as fast on one problem, and more on a large sparse one",
            )
        ],
    )


if __name__ == "__main__":
    main()
