"""Time to a small gradient on softmax regression, against torch's LBFGS and pytorch-minimize."""

from collections.abc import Callable
from functools import partial

import torch
import torchmin
from torch import Tensor
from torch.nn import functional

from benchmarks.harness import fashion_mnist, publish, race, table
from torchopt_ext import minimize
from torchopt_ext.recipes.sources import read_folder

Loss = Callable[[Tensor], Tensor]
ROUNDS = 3
# For each method of pytorch-minimize, the options that turn its own stopping tests off.
NO_STOP = {
    "l-bfgs": {"gtol": 0, "xtol": 0, "gtd_tol": 0},
    "cg": {"gtol": 0},
    "newton-cg": {"xtol": 0},
    "newton-exact": {"xtol": 0},
    "trust-ncg": {"gtol": 0},
}


class Reached(Exception):
    pass


def softmax_regression(side: int) -> tuple[Loss, Tensor]:
    images, labels = read_folder(fashion_mnist())[0].take(slice(5000))
    pooled = functional.adaptive_avg_pool2d(images.double().view(-1, 1, 28, 28), side).flatten(1)
    features = (pooled - pooled.mean(0)) / pooled.std(0)

    def loss(x: Tensor) -> Tensor:
        logits = functional.linear(features, x[:-10].view(10, -1), x[-10:])
        return functional.cross_entropy(logits, labels) + 1e-4 / 2 * x.square().sum()

    return loss, torch.zeros(10 * side**2 + 10, dtype=torch.float64)


def grad_norm(f: Loss, x: Tensor) -> float:
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(f(x), x)[0].abs().max().item()


def torch_lbfgs(f: Loss, x0: Tensor, tolerance: float) -> tuple[Tensor, int]:
    x = x0.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [x], 1, 2000, 2000, tolerance, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = f(x)
        loss.backward()
        return loss

    optimizer.step(closure)
    return x, optimizer.state[x]["func_evals"]


def pytorch_minimize(f: Loss, x0: Tensor, tolerance: float, method: str) -> Callable[[], Tensor]:
    """A run of just as many iterations as the peer needs, counted in a run that is not timed."""
    options, count = NO_STOP[method], 0

    def watch(x: Tensor) -> None:
        nonlocal count
        count += 1
        if grad_norm(f, x) <= tolerance:
            raise Reached

    try:
        torchmin.minimize(f, x0, method, max_iter=200, options=dict(options), callback=watch)
    except Reached:
        return lambda: torchmin.minimize(f, x0, method, options=options | {"max_iter": count}).x
    raise SystemExit(f"pytorch-minimize's {method} did not reach {tolerance}.")


def contest(method: str, side: int, tolerance: float, peers: list[str]) -> list[str]:
    f, x0 = softmax_regression(side)
    runs = {method: lambda: minimize(f, x0, method=method, tolerance_grad=tolerance).x}
    for peer in peers:
        if peer == "torch":
            runs["torch's LBFGS"] = lambda: torch_lbfgs(f, x0, tolerance)[0]
        else:
            runs[f"pytorch-minimize's {peer}"] = pytorch_minimize(f, x0, tolerance, peer)

    def checked(run: Callable[[], Tensor]) -> None:
        assert grad_norm(f, run()) <= tolerance

    seconds = race({name: partial(checked, run) for name, run in runs.items()}, ROUNDS)
    ours = seconds.pop(method)
    best = min(seconds, key=seconds.__getitem__)
    cells = f"{len(x0):,}", f"{tolerance:.0e}", f"{ours:.2f}", best, f"{seconds[best] / ours:.2f}"
    return [f"`{method}`", *cells]


def main() -> None:
    torch.set_num_threads(1)
    minimize(torch.square, 1.0, method="newton")  # torch's lazy imports are not to be timed
    rows = [
        contest("lbfgs", 14, 1e-6, ["torch"]),
        contest("newton-cg", 14, 1e-8, ["newton-cg", "trust-ncg"]),
        contest("newton", 7, 1e-8, ["newton-exact"]),
    ]
    f, x0 = softmax_regression(14)
    ours, (theirs, calls) = minimize(f, x0, tolerance_grad=1e-10), torch_lbfgs(f, x0, 1e-10)
    publish(
        __file__,
        "Full-batch solves",
        "`minimize` on a penalised softmax regression of 5,000 Fashion-MNIST images, to the "
        "max-norm gradient shown, on one thread. Our times include the check for a saddle. "
        "torch's LBFGS uses strong Wolfe.",
        table(["Method", "Unknowns", "Gradient", "Seconds", "Peer", "Speed-up"], rows),
        f"Asked for 1e-10, `lbfgs` reaches {grad_norm(f, ours.x):.1e} in {ours.nfev} evaluations, "
        f"and torch's {grad_norm(f, theirs):.1e} in {calls:,}.",
    )


if __name__ == "__main__":
    main()
