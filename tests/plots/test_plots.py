import dataclasses
import math
import sys

import numpy as np
import pytest
import torch

from torchopt_ext import minimize, newton_root, plots
from torchopt_ext.problems import PROBLEMS

bowl = PROBLEMS["narrow_bowl"]


@pytest.fixture
def ax():
    figure = pytest.importorskip("matplotlib.figure")
    return figure.Figure().subplots()


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return line.get_xydata()


def area(polygon):
    x, y = polygon.get_xy().T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_the_zigzag_is_that_of_the_formula(ax):
    assert plots.landscape(bowl, ["gd"], ax=ax, line_search="exact", max_iter=8) is ax
    k = np.arange(9)
    expected = np.stack([10 * (9 / 11) ** k, (-9 / 11) ** k], 1)
    assert drawn(ax, "Steepest descent: 8 steps, not converged") == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, p in PROBLEMS.items() if p.window])
def test_every_problem_in_the_plane_has_a_landscape(name, ax):
    plots.landscape(name, ["newton"], ax=ax, max_iter=3)
    assert tuple(drawn(ax, "Newton")[0]) == PROBLEMS[name].start
    assert (ax.get_xlim(), ax.get_ylim()) == PROBLEMS[name].window
    assert len(ax.collections[0].levels) > 5


def test_contours_are_level_sets(ax):
    plots.paths(bowl.f, {}, window=bowl.window, ax=ax)
    contours = ax.collections[1].get_paths()
    heights = bowl.f(contours[len(contours) // 2].vertices.T)
    assert heights == pytest.approx(heights[0], rel=1e-2)


def test_paths_of_plain_points_over_a_function_that_branches(ax, device):
    weights = torch.tensor([1.0, 3], device=device, requires_grad=True)
    points = [torch.tensor(p, device=device) for p in ([3.0, 2], [1.0, -1])]
    with torch.device("meta"):
        plots.paths(
            lambda x: weights @ x**2 if x[0] > 0.9 else x[0] * math.nan, {"mine": points}, ax=ax
        )
    assert drawn(ax, "mine: 1 step").tolist() == [[3, 2], [1, -1]]
    assert ax.get_ylim()[0] < -1 and ax.get_ylim()[1] > 2


@pytest.mark.parametrize(("against", "field"), [("evaluations", "nfev"), ("seconds", "seconds")])
def test_convergence(against, field, ax):
    run = minimize(bowl.f, bowl.x0(), method="gd", max_iter=5, history=True)
    assert plots.convergence({"slope": run}, against=against, ax=ax) is ax
    plots.convergence({"gap": run}, against="iterations", minimum=-1, ax=ax)
    assert drawn(ax, "slope").tolist() == [[getattr(p, field), p.grad_norm] for p in run.history]
    assert drawn(ax, "gap").tolist() == [[k, p.fun + 1] for k, p in enumerate(run.history)]
    assert ax.get_yscale() == "log"


def test_newton_iterations_by_root(ax):
    assert plots.newton_iterations(lambda x: x**2 - 4, [-9, -1, 0, 30], ax=ax) is ax
    assert drawn(ax, "Root -2")[:, 0].tolist() == [-9, -1]
    assert drawn(ax, "Root 2").tolist() == [[30, newton_root(lambda x: x**2 - 4, 30).nit]]
    assert drawn(ax, "No root")[:, 0].tolist() == [0]


def test_feasible_region(ax):
    options = {"upper": [math.inf, 3], "maximize": True, "ax": ax}
    assert plots.feasible_region([3, 2], [[1, 1], [1, 0]], [4, 3], **options) is ax
    assert area(ax.patches[0]) == pytest.approx(7)
    assert drawn(ax, "Simplex")[-1] == pytest.approx([3, 1])
    assert ax.get_title() == "Optimum 11 at (3, 1)"


@pytest.mark.parametrize(
    ("rows", "limits", "words", "regions"),
    [
        ([[1, -1]], [1], "without limit", 1),
        ([[1, 1]], [-1], "No point", 0),
        (None, None, "without limit", 1),
    ],
)
def test_programs_with_no_optimum(rows, limits, words, regions, ax):
    plots.feasible_region([1, 1], rows, limits, maximize=True, ax=ax)
    assert words in ax.get_title()
    assert len(ax.patches) == regions


def test_a_figure_is_made_when_no_axes_are_given(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = plots.feasible_region([-1, -1], [[1, 2]], [2]).figure
    figure.savefig(tmp_path / "region.png")
    pyplot.close(figure)
    assert pyplot.imread(tmp_path / "region.png").std() > 0


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"torchopt-ext\[recipes\]"):
        plots.paths(bowl.f, {"mine": [[1, 1]]})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.landscape("rosenbrok"), "Choose one of: .*rosenbrock"),
        (lambda: plots.landscape("wood"), "two variables"),
        (lambda: plots.landscape(dataclasses.replace(bowl, window=None)), "window"),
        (lambda: plots.landscape(bowl, ["adam"]), "method"),
        (lambda: plots.paths(bowl.f, {"a": [1, 2]}), r"\(steps, 2\)"),
        (lambda: plots.paths(bowl.f, {}), "nothing to draw"),
        (lambda: plots.convergence({"a": minimize(bowl.f, [1, 1])}), "history=True"),
        (lambda: plots.convergence({}, against="time"), "seconds"),
        (lambda: plots.newton_iterations(torch.sin, 1), "vector"),
        (lambda: plots.feasible_region([1, 1, 1], [[1, 1, 1]], [1]), "two entries"),
        (
            lambda: plots.feasible_region([1, 1], None, None, A_eq=[[1, 1]], b_eq=[1]),
            "inequalities",
        ),
    ],
)
def test_bad_calls_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()
