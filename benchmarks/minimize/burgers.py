"""Burgers' equation for ten minutes each: BFGS against our LBFGS and torch's.

If `BENCHMARK_CACHE` names a folder, each run is saved there as it goes, and resumes from there.
"""

import copy
import os
import re
import statistics
from pathlib import Path

import torch
from matplotlib import pyplot
from matplotlib.colors import LogNorm

from benchmarks.harness import publish, table
from benchmarks.minimize.pinn_training import CONTENDERS, OURS, RESCALED, Training, after_adam
from benchmarks.pictures import save
from torchopt_ext.recipes.pinn import PINN, Burgers

SECONDS = 600
SAVE_EVERY = 20
SHOWN_AT = (60, 180)
NAMES = (OURS, "`LBFGS`", RESCALED)


def run(name: str, start: PINN) -> Training:
    training = Training(copy.deepcopy(start), CONTENDERS[name])
    folder, stem = os.environ.get("BENCHMARK_CACHE"), re.sub(r"\W+", "-", f"burgers {name}")
    file = Path(folder, f"{stem.strip('-')}.pt") if folder else None
    if file and file.exists():
        training.load_state_dict(torch.load(file))
    for seconds in range(SAVE_EVERY, SECONDS + 1, SAVE_EVERY):
        if training.seconds < seconds:
            print(name, training.until(seconds), sep=" | ", flush=True)
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                torch.save(training.state_dict(), file.with_suffix(".part"))
                file.with_suffix(".part").replace(file)
    return training


def draw(runs: dict[str, Training]) -> None:
    model = runs[OURS].model
    place, time = (torch.linspace(low, 1, 401, dtype=torch.float64) for low in (-1, 0))
    points = torch.cartesian_prod(place, time)
    with torch.no_grad():
        u, exact = model(points), torch.cat(list(map(model.exact_solution, points.split(10_000))))
    error = (u - exact).abs()
    top = error.max().item()
    _, panels = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    maps = {
        "Solution by BFGS": (u, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}),
        "Its absolute error": (error.clamp(min=top / 1e3), {"norm": LogNorm(top / 1e3, top)}),
    }
    for ax, (title, (values, style)) in zip(panels, maps.items(), strict=False):
        frame = {"extent": (0, 1, -1, 1), "origin": "lower", "aspect": "auto"}
        pyplot.colorbar(ax.imshow(values.view(len(place), -1), **frame, **style))
        ax.set(title=title, xlabel="t", ylabel="x", yticks=(-1, 0, 1))
    ax = panels[-1]
    for name, training in runs.items():
        seconds, _, errors = zip(*training.history, strict=True)
        ax.semilogy(seconds, errors, label=name.strip("`").partition(",")[0], linewidth=1)
    ax.set(title="Relative L2 error", xlabel="CPU seconds")
    ax.legend(frameon=False)
    save("burgers", ax, palette=False)


def main() -> None:
    torch.set_num_threads(1)
    start = after_adam(Burgers, seed=0)
    runs = {name: run(name, start) for name in NAMES}
    draw(runs)
    rows = []
    for name, training in runs.items():
        shown = [next(p for p in training.history if p.seconds >= at) for at in SHOWN_AT]
        lately = [p.error for p in training.history if p.seconds >= SECONDS - 60]
        spread = f"{statistics.median(lately):.1e} ({min(lately):.1e} to {max(lately):.1e})"
        rows.append([name, *(f"{p.error:.1e}" for p in shown), spread])
    times = [f"{at // 60} min" for at in SHOWN_AT]
    parameters = sum(p.numel() for p in start.parameters())
    publish(
        __file__,
        "Burgers' equation",
        f"Relative L2 error of the `burgers` config ({parameters:,} parameters), for one seed. It "
        f"moves each time the {start.points:,} collocation points are redrawn.",
        table(["Optimizer", *times, f"Minute {SECONDS // 60}: median (range)"], rows),
    )


if __name__ == "__main__":
    main()
