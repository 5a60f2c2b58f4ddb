"""Second derivatives at the end of a run: as full a model as is cheap, and Newton's step on it."""

import math

import torch
from torch import Tensor

from ..convergence.precision import Precision
from ..convergence.probe import RATIO, RUNGS
from ..curvature import equilibration
from ..curvature.quadratic_model import QuadraticModel
from ..objective import HessianOperator, Need, Objective, Point
from ..objective.differences import difference_product
from .line import Line
from .line_search import wolfe

# Lanczos's steps from the gradient and from a random vector. Differences cost whole evaluations.
BY_AUTOGRAD, BY_DIFFERENCES = (30, 20), (5, 10)
NEWTON_C2 = 0.25  # on one fixed function, a closer search saves Hessians, which cost far more
COLLAPSE = 100  # Newton's step divides the gain by more than this only where it converges fast


def fit_model(
    objective: Objective,
    precision: Precision,
    free: Tensor,
    hessian: Tensor | HessianOperator | None,
    *,
    dense: bool,
    for_gain: bool,
    for_probe: bool,
) -> QuadraticModel:
    """The model at the accepted point, from a matrix, from products, or else from differences.

    One that is not `dense` explores from the gradient `for_gain`, and at random `for_probe`.
    """
    layout, point = objective.layout, objective.point
    sizes, ceiling = precision.sizes(point.x), precision.scale(point.value) or math.inf
    model = QuadraticModel(objective, free, sizes, precision.rounding)

    def by_difference(vector: Tensor) -> Tensor:
        return difference_product(objective, vector, sizes, precision.visible, max_rise=ceiling)

    if dense and callable(hessian):
        hessian = equilibration.without_noise(hessian.dense(), hessian, layout)
    if dense and hessian is None and for_probe:
        hessian = torch.stack([by_difference(row) if row.any() else row for row in free.diag()])
    if isinstance(hessian, Tensor):
        model.fit_matrix(hessian)
    elif hessian or for_probe:
        count = int(layout.total(free.count_nonzero()))
        first, second = BY_AUTOGRAD if hessian else BY_DIFFERENCES
        first = min(first, count) if for_gain else 0
        scale = equilibration.of_hessian(hessian, layout, None) if hessian and first else None
        steps = first, min(second, count - first) if for_probe else 0
        model.fit_products(hessian or by_difference, scale, steps)
    else:
        model.fit_products(by_difference, sizes, (1, 0))
    return model


def polish(
    objective: Objective, precision: Precision, model: QuadraticModel, need: Need, backtrack: bool
) -> Point | None:
    """The end of Newton's step if that helps, as it does on the floor of a narrow valley."""
    x, value, rise = model.point.x, model.point.value, math.inf
    if not precision.rounding < model.reach < math.inf:
        return None
    noise = max(precision.noise(value), precision.zero)
    level = noise + precision.tight * min(precision.scale(value), max(abs(value), 1))
    # At a singular minimum each step gains a fixed share, which a constant in the loss can hide.
    hidden = backtrack and model.gain > precision.rounding * precision.fall(value) > 0
    collapse = 2 if hidden else COLLAPSE
    for k in range(RUNGS if backtrack else 1):
        beside = objective.evaluate(objective.project(x + model.step / RATIO**k), need)
        last, rise = rise, beside.value - value
        # Where values are too close to compare, a gradient that collapses shows the progress.
        close = k == 0 and model.complete and rise <= level
        if rise < -noise or (close and collapse * model.newton(beside.grad)[1] < model.gain):
            return beside
        # A rise that shrinks only in proportion to the step is that of a kink.
        if model.gain / RATIO**k <= noise or (k > 1 and rise > last / RATIO / 2):
            break
    return None


def newton_iteration(
    objective: Objective, precision: Precision, model: QuadraticModel
) -> Point | None:
    """A clearly lower point along Newton's step, by a full line search."""
    line = Line(objective, model.step, Need.GRAPH, precision)
    trial = (
        wolfe(line, 1.0, 1e-4, NEWTON_C2) if precision.rounding < model.reach < math.inf else None
    )
    return trial.point if trial and trial.change < -max(line.noise, precision.zero) else None
