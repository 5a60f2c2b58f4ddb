"""`landscape`: the optimizers' paths over a function of two variables."""

import mimetypes
from collections.abc import Collection
from pathlib import Path
from typing import get_args

from matplotlib.figure import Figure

from torchopt_ext import plots
from torchopt_ext.optim.search_optimizer import LineSearch
from torchopt_ext.problems import PROBLEMS

from ..errors import Parser, UsageError, expanded, known_name, writing
from .runs import new_version

METHODS = ("gd", "cg", "newton", "newton-cg", "lbfgs", "bfgs")


def main(args: list[str]) -> None:
    planar = [name for name, problem in PROBLEMS.items() if problem.window]
    parser = Parser("landscape", "Draw the optimizers' paths over a function of two variables.")
    add, names = parser.add_argument, ", ".join(METHODS)
    add("problem", metavar="PROBLEM", help=", ".join(planar))
    add("--methods", nargs="+", default=METHODS[:3], help=f"{names} (default: gd cg newton)")
    add("--line_search", choices=get_args(LineSearch), help="default: each method's own")
    add("--max_iter", type=int, default=1000, help="default: %(default)s")
    add("--tolerance_grad", type=float, help="default: as far as float64 allows")
    add("--out", default="runs", help="a folder of runs, or a picture to write, such as paths.png")
    options = parser.parse_args(args)
    problem = known_name("two-variable problem", options.problem, planar)
    methods = [known_name("method", method, METHODS) for method in options.methods]

    figure = Figure(figsize=(7, 5), layout="constrained")
    path = expanded(options.out)
    is_picture = _names_a_picture(path, figure.canvas.get_supported_filetypes())
    given = {"max_iter": options.max_iter, "tolerance_grad": options.tolerance_grad}
    given |= {"line_search": options.line_search} if options.line_search else {}
    try:
        plots.landscape(problem, methods, ax=figure.add_subplot(), **given)
    except ValueError as error:
        raise UsageError(str(error)) from error
    with writing(path, "--out"):
        if not is_picture:
            path = new_version(path / "landscape") / f"{problem}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
    print(f"Picture: {path}")


def _names_a_picture(path: Path, formats: Collection[str]) -> bool:
    if path.is_dir():
        return False
    if path.suffix[1:].lower() in formats:
        return True
    if (mimetypes.guess_type(path.name)[0] or "").startswith("image/"):
        raise UsageError(f"cannot write {path.suffix} files. Choose from {', '.join(formats)}.")
    return False
