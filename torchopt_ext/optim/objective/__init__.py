"""The value, gradient and Hessian-vector product of a loss, at one flat vector."""

from .base import HessianOperator, Need, Objective, OutOfEvaluations, Point
from .layout import Layout, flat_size, signature

__all__ = [
    "HessianOperator",
    "Layout",
    "Need",
    "Objective",
    "OutOfEvaluations",
    "Point",
    "flat_size",
    "signature",
]
