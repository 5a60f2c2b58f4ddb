"""Redraw the pictures in docs/images. This measures nothing."""

import io
import re
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from PIL import Image

from torchopt_ext import plots
from torchopt_ext.minimize import minimize
from torchopt_ext.problems import PROBLEMS

FOLDER = Path(__file__).parents[1] / "docs/images"


def save(name: str, ax: Axes, palette: bool = True) -> None:
    """As a PNG. A palette makes it a third of the size, but loses colours that few pixels have."""
    buffer = io.BytesIO()
    pyplot.sca(ax)
    pyplot.savefig(buffer, dpi=120)
    pyplot.close()
    picture = Image.open(buffer).convert("RGB")
    if palette:
        picture = picture.quantize(256, Image.Quantize.MEDIANCUT)
    picture.save(FOLDER / f"{name}.png", optimize=True)


def drawn_by(page: str, blocks: int) -> Axes:
    """The picture that the first blocks of Python on a page of the manual draw."""
    text = (FOLDER.parent / page).read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:blocks]), names)
    return names["ax"]


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    _, panels = pyplot.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
    for method, ax in zip(("gd", "cg", "newton"), panels, strict=True):
        plots.landscape("rosenbrock", [method], ax=ax, tolerance_grad=1e-4, max_iter=10_000)
        legend = ax.get_legend()
        ax.set(title=legend.get_texts()[0].get_text(), xlim=(-1.5, 1.5), ylim=(-0.4, 1.7))
        ax.label_outer()
        legend.remove()
    save("rosenbrock", ax)

    ax = plots.landscape("narrow_bowl", ["gd", "cg"], line_search="exact", tolerance_grad=1e-4)
    ax.set_title("$(x_1^2 + 10 x_2^2) / 2$")
    ax.set_aspect("equal")  # so that the right angles look right
    pyplot.gcf().set_size_inches(7, 3.7)
    save("zigzag", ax)

    problem = PROBLEMS["rosenbrock"]
    runs = {
        method: minimize(problem.f, problem.x0(), method=method, max_eval=120, history=True)
        for method in ("gd", "cg", "newton", "lbfgs")
    }
    ax = plots.convergence(runs, minimum=0)
    ax.set(title="Rosenbrock", ylim=(1e-20, 1e3))
    save("convergence", ax)

    ax = plots.newton_iterations(lambda x: x**3 - 2, torch.linspace(-2, 2, 150).double())
    ax.set_title("$x^3 - 2 = 0$")
    save("newton_iterations", ax)

    rows, limits = [[-1, 2], [1, 3], [1, 1], [3, 1], [1, -1]], [6, 14, 8, 20, 5]
    save("simplex", plots.feasible_region([2, 3], rows, limits, maximize=True, pivot_rule="bland"))
    save("fitted_maps", drawn_by("curve-fitting.md", 2))


if __name__ == "__main__":
    main()
