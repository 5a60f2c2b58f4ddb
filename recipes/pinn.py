"""Physics-informed networks, trained by Adam and then by a second-order method."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from .batches import Slices, TrainingBatches, derived_seed
from .errors import UsageError
from .recipe import Recipe

__all__ = ["PINN", "Burgers", "gradient"]

Activation = Literal["sine", "tanh"]

# An exact solution is in doubt if its residual is above this share of both its own size and the
# network's residual. The latter alone would be too strict for a network that is already trained.
MISMATCH = 1e-2


def gradient(u: Tensor, x: Tensor) -> Tensor:
    """The derivatives du/dx at each point, with one column for each column of `x`.

    Args:
        u: Values of the shape (points, 1), each of which depends on its own point alone.
        x: The points, of the shape (points, inputs). They must require a gradient.

    Example:
        >>> x = torch.tensor([[1.0], [2.0]], requires_grad=True)
        >>> gradient(gradient(x**3, x), x).tolist()
        [[6.0], [12.0]]
    """
    if not x.requires_grad:
        raise UsageError("gradient(u, x) needs u to come from x = x.clone().requires_grad_().")
    if not u.requires_grad:  # the slope of a straight line, differentiated again
        return torch.zeros_like(x)
    return torch.autograd.grad(u.sum(), x, create_graph=True, materialize_grads=True)[0]


def exact_solution(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x) + torch.sin(2 * math.pi * x) / 4


def source_term(x: Tensor) -> Tensor:
    return math.pi**2 * (torch.sin(math.pi * x) + torch.sin(2 * math.pi * x))


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


class PINN(Recipe):
    """Poisson's equation -u'' = f on [-1, 1], with u given at both ends.

    The loss is the mean square of u'' + f. The `error`, which training never sees, is the relative
    L2 distance from the exact solution sin(pi x) + sin(2 pi x) / 4.

    For another f, define `source_term` in a subclass, and `exact_solution` if it is known. For
    another kind of equation, define `equation`. Points have the shape (points, inputs), and every
    function of them the shape (points, 1).

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: With sine the loss is far better conditioned, so every method goes deeper.
        points: Collocation points. Every step uses them all.
        steps_per_epoch: Steps between validations and checkpoints.
        adam_epochs: Epochs of Adam before the chosen optimizer takes over.
        adam_lr: Adam's learning rate.
    """

    inputs: ClassVar[int] = 1

    def __init__(
        self,
        width: int = 20,
        depth: int = 2,
        activation: Activation = "sine",
        points: int = 64,
        steps_per_epoch: int = 25,
        adam_epochs: int = 10,
        adam_lr: float = 1e-2,
    ) -> None:
        super().__init__()
        if min(width, depth, points, steps_per_epoch) < 1:
            raise UsageError("width, depth, points and steps_per_epoch must each be 1 or more.")
        self.save_hyperparameters(logger=False)
        self.points, self.steps_per_epoch = points, steps_per_epoch
        self.adam_epochs, self.adam_lr = adam_epochs, adam_lr
        name = "Poisson's equation on [-1, 1]" if type(self) is PINN else type(self).__name__
        self.own_data = f"{name} ({points} collocation points)"
        self.switched = adam_epochs <= 0
        hidden = [nn.Linear(*sizes) for sizes in pairwise([self.inputs] + [width] * depth)]
        for param in hidden[0].parameters():
            nn.init.uniform_(param, -3, 3)  # torch's range of 1 leaves the features nearly linear
        self.network = nn.Sequential()
        for layer in hidden:
            self.network.extend([layer, {"sine": Sine, "tanh": nn.Tanh}[activation]()])
        self.network.append(nn.Linear(width, 1))

    def source_term(self, x: Tensor) -> Tensor:
        """The f of -u'' = f."""
        return source_term(x)

    def exact_solution(self, x: Tensor) -> Tensor | None:
        """The solution, or None if it is not known. Then no `error` is logged."""
        another_problem = self._redefines("source_term", "equation", "boundary_values")
        if another_problem and not self._redefines("exact_solution"):
            return None
        return exact_solution(x)

    def boundary_values(self) -> Sequence[float] | Tensor:
        """u(-1) and u(1): those of a subclass's exact solution, or else zeros."""
        if not self._redefines("exact_solution"):
            return 0.0, 0.0
        exact = self.exact_solution(2 * self.grid(2)[0])
        return (0.0, 0.0) if exact is None else exact

    def equation(self, x: Tensor, u: Tensor) -> Tensor:
        """What is zero where `u` solves the equation. `gradient(u, x)` gives its derivatives."""
        return gradient(gradient(u, x), x) + self.source_term(x.detach())

    def forward(self, x: Tensor) -> Tensor:
        """The network's solution, in a form that meets the boundary conditions exactly."""
        left, right = self.boundary_values()
        return (right + left) / 2 + (right - left) / 2 * x + (1 - x**2) * self.network(x)

    def residual(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`equation` at `x`, and u there."""
        # Lightning turns autograd off to validate and test, and this loss is made of derivatives.
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            u = self(x)
            residual = self.equation(x, u)
        return residual if self.training else residual.detach(), u.detach()

    def measure(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        (x,) = batch
        residual, u = self.residual(x)
        metrics = {"loss": residual.square().mean()}
        if (exact := self.exact_solution(x)) is not None:
            metrics["error"] = (u - exact).norm() / exact.norm()
        return metrics

    def grid(self, cells: int) -> list[Tensor]:
        """The midpoints of equal cells. Grids of 2^k, 500 and 1001 cells share no point."""
        index = torch.arange(cells, device=self.device).to(next(self.parameters()).dtype)
        return [((2 * index + 1) / cells - 1).unsqueeze(1)]

    def collocation_points(self, epoch: int) -> Tensor:
        """Where the equation is enforced in this epoch."""
        return self.grid(self.points)[0]

    def train_dataloader(self) -> "CollocationBatches":
        return CollocationBatches(self)

    def val_dataloader(self) -> Slices:
        (x,) = self.grid(500)
        return Slices([x], size=len(x))

    def test_dataloader(self) -> Slices:
        (x,) = self.grid(1001)
        return Slices([x], size=len(x))

    def configure_optimizers(self) -> Any:
        if self.switched:
            return super().configure_optimizers()
        self.make_optimizer(self.parameters())  # a bad option raises now, not after Adam's run
        return torch.optim.Adam(self.parameters(), lr=self.adam_lr)

    def on_fit_start(self) -> None:
        """Catch a wrong shape or sign in a subclass, which would train to a wrong answer."""
        super().on_fit_start()
        x = self.grid(37)[0].requires_grad_()
        if x.shape[1] != self.inputs:
            raise UsageError(
                f"{type(self).__name__} has {self.inputs} inputs, but its grid has {x.shape[1]}. "
                "Define grid, forward and equation for them, as Burgers does."
            )
        residual, exact = self.residual(x.detach())[0], self.exact_solution(x)
        if residual.shape == (len(x), len(x)) or (exact is not None and exact.ndim != 2):
            raise UsageError(
                "source_term, equation and exact_solution must return the shape (points, 1). "
                "Take a coordinate as x[:, :1], not as x[:, 0]."
            )
        if exact is None or not exact.requires_grad or self._redefines("residual"):
            return
        if self.equation(x, exact).norm() > MISMATCH * max(residual.norm(), exact.norm()):
            warnings.warn(
                f"{type(self).__name__}.exact_solution does not solve the equation, so `error` "
                "will stay large. Check it against source_term, which is the f of -u'' = f.",
                stacklevel=1,
            )

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if not self.switched and self.current_epoch >= self.adam_epochs:
            self.switched = True
            self.trainer.strategy.setup_optimizers(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["switched"] = self.switched

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # This runs before configure_optimizers, which so builds the optimizer that was saved.
        super().on_load_checkpoint(checkpoint)
        self.switched = checkpoint["switched"]

    def _redefines(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(PINN, name) for name in methods)


class CollocationBatches:
    """This rank's share of the epoch's collocation points, once for each step."""

    def __init__(self, model: PINN) -> None:
        self.model = model
        self.drawn: dict[int, Tensor] = {}  # by epoch; the points may depend on the weights

    def __len__(self) -> int:
        return self.model.steps_per_epoch

    def __iter__(self) -> Iterator[list[Tensor]]:
        epoch = self.model.current_epoch
        if epoch not in self.drawn:
            self.drawn = {epoch: self.model.collocation_points(epoch)}
        (share,) = TrainingBatches([self.drawn[epoch]], None, trainer=self.model.trainer)
        yield from [share] * len(self)

    def state_dict(self) -> dict[int, Tensor]:
        return self.drawn

    def load_state_dict(self, state: dict[int, Tensor]) -> None:
        self.drawn = state


class Burgers(PINN):
    """The viscous Burgers equation u_t + u u_x = (0.01 / pi) u_xx, for x in [-1, 1], t in [0, 1].

    It starts from u = -sin(pi x), has u = 0 at both ends, and steepens into a front at x = 0. Each
    epoch draws new collocation points, more of them where the residual is large. The `error` is
    the relative L2 distance from the Cole-Hopf solution.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: The hidden units.
        points: Collocation points. Every step uses them all.
        steps_per_epoch: Steps between draws of the points, validations and checkpoints.
        adam_epochs: Epochs of Adam before the chosen optimizer takes over.
        adam_lr: Adam's learning rate.
    """

    inputs = 2  # x and t
    viscosity = 0.01 / math.pi
    candidates_per_point = 10

    def __init__(
        self,
        width: int = 20,
        depth: int = 3,
        activation: Activation = "tanh",
        points: int = 2500,
        steps_per_epoch: int = 10,
        adam_epochs: int = 25,
        adam_lr: float = 1e-2,
    ) -> None:
        super().__init__(width, depth, activation, points, steps_per_epoch, adam_epochs, adam_lr)

    def equation(self, x: Tensor, u: Tensor) -> Tensor:
        u_x, u_t = gradient(u, x).split(1, dim=1)
        return u_t + u * u_x - self.viscosity * gradient(u_x, x)[:, :1]

    def forward(self, x: Tensor) -> Tensor:
        place, time = x.split(1, dim=1)
        return time * (1 - place**2) * self.network(x) - torch.sin(math.pi * place)

    def exact_solution(self, x: Tensor) -> Tensor:
        """By Cole and Hopf's transformation, a weighted mean of the initial values near x."""
        place, time = x.split(1, dim=1)
        # The weights vanish beyond this range, and at this spacing the sum is exact to rounding.
        z = torch.linspace(-12, 12, 121, dtype=x.dtype, device=x.device)
        angle = math.pi * (place - (4 * self.viscosity * time).sqrt() * z)
        weights = torch.softmax(-(z**2) - angle.cos() / (2 * math.pi * self.viscosity), dim=1)
        return -(weights * angle.sin()).sum(dim=1, keepdim=True)

    def measure(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        if self.training:  # the exact solution would add much to the cost of every call
            return {"loss": self.residual(batch[0])[0].square().mean()}
        return super().measure(batch)

    def grid(self, cells: int) -> list[Tensor]:
        """So many cells in x, and a twentieth as many in t, along which u changes slowly."""
        (place,), (time,) = super().grid(cells), super().grid(math.ceil(cells / 20))
        return [torch.cartesian_prod(place[:, 0], (time[:, 0] + 1) / 2)]

    def collocation_points(self, epoch: int) -> Tensor:
        """A random draw: half of it is even, and half in proportion to the residual."""
        like = next(self.parameters())
        generator = torch.Generator().manual_seed(derived_seed(self._seed, epoch))
        count = self.candidates_per_point * self.points
        candidates = torch.rand(count, 2, generator=generator, dtype=like.dtype).to(like.device)
        candidates[:, 0] = 2 * candidates[:, 0] - 1
        sizes = torch.cat([self.residual(x)[0].detach() for x in candidates.split(self.points)])
        sizes = sizes.flatten().abs().cpu()
        odds = (sizes / sizes.mean()).nan_to_num() + 1
        return candidates[odds.multinomial(self.points, generator=generator)]
