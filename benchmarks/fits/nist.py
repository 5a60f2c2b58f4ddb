"""Certified digits on NIST's nonlinear regressions, for our solvers and their peers."""

import signal
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchmin
from scipy import optimize
from torch import Tensor

from benchmarks.harness import publish, reference_data, table
from reference.nist import Regression, digits, load_all
from torchopt_ext import least_squares, minimize

WANTED = 6
BUDGET = 1000
SECONDS = 10

# The answer, and whether the solver claims success, if it says.
Answer = tuple[Tensor, bool | None]
Solver = Callable[[Regression, Tensor], Answer]


def our_least_squares(data: Regression, start: Tensor) -> Answer:
    fit = least_squares(data.residuals, start)
    return fit.x, bool(fit.success)


def our_minimize(data: Regression, start: Tensor, method: Any) -> Answer:
    result = minimize(data.f, start, method=method)
    return result.x, bool(result.success)


def scipy_least_squares(data: Regression, start: Tensor, **options: Any) -> Answer:
    fit = optimize.least_squares(
        lambda b: data.residuals(torch.tensor(b)).numpy(),
        start.numpy(),
        lambda b: torch.func.jacrev(data.residuals)(torch.tensor(b)).numpy(),
        **options,
    )
    return torch.tensor(fit.x), fit.success


def torch_lbfgs(data: Regression, start: Tensor, **options: Any) -> Answer:
    b = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([b], max_iter=BUDGET, line_search_fn="strong_wolfe", **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = data.f(b)
        loss.backward()
        return loss

    optimizer.step(closure)
    return b.detach(), None


def torchmin_minimize(data: Regression, start: Tensor, method: str, **options: Any) -> Answer:
    result = torchmin.minimize(data.f, start.clone(), method=method, options=options)
    return result.x, bool(result.success)


OURS: dict[str, Solver] = {
    "`least_squares`": our_least_squares,
    "`newton`": partial(our_minimize, method="newton"),
    "`lbfgs`": partial(our_minimize, method="lbfgs"),
}
# Each peer, with the options that make it go on for as long as it can.
PEERS: dict[str, tuple[Solver, dict[str, Any]]] = {
    "SciPy `least_squares`": (
        scipy_least_squares,
        {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET},
    ),
    "torch `LBFGS`": (torch_lbfgs, {"tolerance_grad": 0, "tolerance_change": 0}),
    "pytorch-minimize `newton-exact`": (
        partial(torchmin_minimize, method="newton-exact"),
        {"xtol": 1e-15, "max_iter": BUDGET},
    ),
    "pytorch-minimize `trust-exact`": (
        partial(torchmin_minimize, method="trust-exact"),
        {"gtol": 1e-15, "max_iter": BUDGET},
    ),
}

Score = tuple[float, bool | None]


def out_of_time(*_: object) -> None:
    raise TimeoutError(f"over {SECONDS} s")


def score(solver: Solver, data: Regression, start: Tensor) -> Score:
    """Digits and the claim of success. A solver that raises has no digits and claims nothing."""
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        x, success = solver(data, start)
    except Exception as error:
        print(f"{data.name}: {solver}: {error!r}", flush=True)
        return 0.0, False
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return digits(x, data.certified), success


def solved(scores: list[Score]) -> int:
    return sum(found >= WANTED for found, _ in scores)


def summary(scores: list[Score]) -> list[object]:
    silent = any(success is None for _, success in scores)
    wrong = "" if silent else sum(bool(ok) and found < 3 for found, ok in scores)
    return [solved(scores), wrong]


def main() -> None:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGVTALRM, out_of_time)
    sets = load_all(reference_data() / "nist")
    runs = [(data, start) for data in sets for start in data.starts]
    solvers = OURS | {name: solver for name, (solver, _) in PEERS.items()}
    scores = {name: [score(solver, *run) for run in runs] for name, solver in solvers.items()}
    tightened = {
        name: solved([score(partial(solver, **options), *run) for run in runs])
        for name, (solver, options) in PEERS.items()
    }
    errors = sorted(
        (digits(least_squares(data.residuals, start).standard_errors, data.deviations), data.name)
        for data, start in runs
    )
    worst = errors[0][1]
    others = min(found for found, name in errors if name != worst)
    batches = [
        (data, least_squares(data.residuals, torch.stack(data.starts), batched=True))
        for data in sets
    ]
    batched = sum(digits(x, data.certified) >= WANTED for data, fits in batches for x in fits.x)
    for name, found in scores.items():
        print(name, *(f"{d.name} {n:.1f}," for (d, _), (n, _) in zip(runs, found, strict=True)))
    publish(
        __file__,
        "Certified digits on NIST's regressions",
        f"Runs with {WANTED} correct digits in every parameter, of {len(runs)}: {len(sets)} of "
        "NIST's Statistical Reference Datasets from both starts, with exact derivatives. A false "
        'success has under 3 digits, though it may be a local minimum. "Tightened" gives the '
        f"peers tolerances of 1e-15 or 0, and {BUDGET} iterations.",
        table(
            ["Solver", "Runs", "False successes", "Tightened"],
            [[name, *summary(scores[name]), tightened.get(name, "")] for name in solvers],
        ),
        f"Batched, `least_squares` gets {batched}. Its standard errors have {errors[0][0]:.1f} "
        f"digits on {worst}, and at least {others:.1f} elsewhere.",
    )


if __name__ == "__main__":
    main()
