"""Telling an error that means "this step is too long" from one that must reach the user."""

import traceback
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ... import torch_compat
from .base import OutOfEvaluations

Result = TypeVar("Result")

_MISTAKES = (AttributeError, ImportError, NameError, NotImplementedError, TypeError)
_SIGNALS = (EOFError, OSError, StopIteration, Warning)  # OSError includes TimeoutError


class UnsupportedClosure(RuntimeError):
    """The closure cannot be used as it is written, at any point."""


def is_fatal(error: Exception) -> bool:
    """Whether the memory, the device or the budget has given out, so that nothing may be retried.

    An interrupt is no `Exception`, and so is never caught in the first place.
    """
    exhausted = isinstance(error, OutOfEvaluations) or torch_compat.is_out_of_memory(error)
    if exhausted or torch_compat.is_device_fault(error):
        return True
    cause = error.__cause__  # a library may wrap it in an error of its own
    return cause is not None and (not isinstance(cause, Exception) or is_fatal(cause))


def _means_nan(error: Exception) -> bool:
    """torch raises these where NumPy or SciPy would return NaN."""
    singular = isinstance(error, torch.linalg.LinAlgError)
    return singular or torch_compat.is_invalid_distribution(error)


class TrialErrors:
    """Counts an error at a trial point as an infinite loss there, for the length of one step.

    A library may raise where its numbers break down, as GPyTorch does for a matrix that is not
    positive definite. The error still reaches the user if the accepted point raises too, or if no
    trial of the step succeeds, however short.
    """

    def __init__(self) -> None:
        self._last: Exception | None = None
        self._any_succeeded = False

    def attempt(
        self, run: Callable[[Tensor], Result], x: Tensor, accepted: Tensor
    ) -> Result | None:
        """`run(x)`, or None if that raises an error which a shorter step may avoid."""
        try:
            result = run(x)
        except Exception as error:
            if is_fatal(error) or isinstance(error, (UnsupportedClosure, *_MISTAKES, *_SIGNALS)):
                raise
            if _means_nan(error):
                return None
            if x is accepted:
                raise
            traceback.clear_frames(error.__traceback__)  # frees the unfinished forward pass
            first_in_a_row, self._last = self._last is None, error
        else:
            # The shortest steps are rounded away, and prove nothing.
            if x is not accepted and not (self._last and torch.equal(x, accepted)):
                self._last, self._any_succeeded = None, True
            return result
        if first_in_a_row:
            run(accepted)
        return None

    def raise_if_all_failed(self) -> None:
        """Call this when the step has ended by itself, and not for lack of evaluations."""
        if self._last is not None and not self._any_succeeded:
            self._last.add_note(
                "This was raised at a trial point of the line search, and shorter steps failed "
                "too. The parameters are as they were before the step."
            )
            raise self._last
