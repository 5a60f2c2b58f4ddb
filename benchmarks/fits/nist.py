"""Certified digits on NIST's nonlinear regressions, for our solvers and their peers."""

import signal
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchmin
from scipy import optimize
from torch import Tensor

from benchmarks.harness import Headline, publish, reference_data, table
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
    wrong = "gives no status" if silent else sum(bool(ok) and found < 3 for found, ok in scores)
    return [solved(scores), f"{statistics.median(found for found, _ in scores):.1f}", wrong]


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
    counts = {name: solved(found) for name, found in scores.items()}
    batches = [
        (data, least_squares(data.residuals, torch.stack(data.starts), batched=True))
        for data in sets
    ]
    batched = sum(digits(x, data.certified) >= WANTED for data, fits in batches for x in fits.x)
    scipy = "SciPy `least_squares`"
    publish(
        __file__,
        "Certified digits on NIST's regressions",
        f"{len(sets)} nonlinear regressions from NIST's Statistical Reference Datasets, from both "
        "of their starts, in float64. A run scores the correct digits of its worst parameter, of "
        "the 11 that are certified. `newton` and `lbfgs` are methods of `minimize`, on the sum of "
        "squares. Every solver has exact derivatives and its default options, except that torch's "
        f"`LBFGS` has the strong Wolfe search and {BUDGET} iterations. The last column gives the "
        f"peers tolerances of 1e-15 or 0, and a budget of {BUDGET}. "
        f"A run that raises, or takes over {SECONDS} s of CPU, scores 0. A claim of success with "
        "few digits may be a true local minimum that is not the certified one.",
        table(
            [
                "Solver",
                f"Runs with {WANTED} digits, of {len(runs)}",
                "Median digits",
                "Claims success with under 3",
                f"Runs with {WANTED} digits, tolerances tightened",
            ],
            [[name, *summary(scores[name]), tightened.get(name, "")] for name in solvers],
        ),
        f"With both starts in one batch, `least_squares` has {WANTED} digits on {batched} runs. "
        "Its standard errors have at least "
        f"{errors[0][0]:.1f} certified digits on {worst}, and {others:.1f} on every other set.",
        "Digits from the first start and from the second:",
        table(
            ["Data", *solvers],
            [
                [data.name] + [f"{s[2 * k][0]:.1f}, {s[2 * k + 1][0]:.1f}" for s in scores.values()]
                for k, data in enumerate(sets)
            ],
        ),
        summary=[
            Headline(
                f"NIST's regressions, {len(runs)} runs",
                "SciPy's `least_squares`",
                f"`least_squares` has {WANTED} certified digits on {counts['`least_squares`']}, "
                f"against {counts[scipy]}",
                f"Both at their defaults. With tight tolerances SciPy reaches {tightened[scipy]}",
            )
        ],
    )


if __name__ == "__main__":
    main()
