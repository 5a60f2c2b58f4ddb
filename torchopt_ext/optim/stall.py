"""When a run on mini-batches counts as stalled.

A run that has converged also takes tiny steps and gets no further. A stalled one has not got below
the loss of its first batches either. Each negligible step counts 1 towards `PATIENCE`, any other
step takes 1 off, and progress clears the count.
"""

import warnings

NEGLIGIBLE = 1e-4  # a step's length, as a share of the weights' norm
PATIENCE = 100


def warn_of_stall(name: str) -> None:
    warnings.warn(
        f"{name} has stalled: for over {PATIENCE} steps the loss has been no lower than at the "
        f"start, and the steps have been under {NEGLIGIBLE:.2%} of the weights. Unless the model "
        "is trained already, check that no option or scheduler holds the step down. If the "
        "gradient is zero, the network's units have died: start again with a lower lr.",
        stacklevel=2,
    )
