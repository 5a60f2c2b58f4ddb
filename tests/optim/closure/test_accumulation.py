"""With `OptimizerSupport`, Lightning's micro-batches take the step of the one large batch."""

import random
from collections import Counter
from functools import partial

import pytest
import torch
from torch import nn

from tests.optim.contract.table import (
    TABLE,
    assert_close,
    assert_same,
    batch,
    error,
    flat,
    network,
    ordinary,
    reference,
    searching,
    second_order,
)
from torchopt_ext import LBFGS, LineSearchGD, NewtonCG, NonlinearCG, Status

pl = pytest.importorskip("lightning.pytorch")

from torchmetrics import CatMetric, SumMetric  # noqa: E402

from tests.optim.contract.module import Module, fit  # noqa: E402
from torchopt_ext.lightning import OptimizerSupport  # noqa: E402

pytestmark = [pytest.mark.filterwarnings("ignore:::lightning"), pytest.mark.slow]
some = pytest.mark.parametrize("row", [TABLE[0], TABLE[2], TABLE[5]], ids=lambda row: row.name)


def split(whole, rows=4):
    return [part for x, y in whole for part in zip(x.split(rows), y.split(rows), strict=True)]


def accumulate(module, parts=None, count=4, callbacks=(), **options):
    parts = parts or split(map(batch, range(3)))
    callbacks = [OptimizerSupport(), *callbacks]
    return fit(module, parts, accumulate_grad_batches=count, callbacks=callbacks, **options)


def plain_loop(row, whole, model=None):
    model = model or network()
    optimizer = row(model.parameters())
    for data in whole:
        optimizer.step(ordinary(optimizer, partial(error, model, *data)))
    return flat(model.parameters())


@searching
def test_four_micro_batches_take_the_steps_of_one_batch(row):
    assert_close(accumulate(module := Module(row)), reference(row))
    assert module.trainer.optimizers[0].param_groups[0].get("recompute", True)


@searching
@pytest.mark.parametrize("rows", [8, 9])
def test_a_short_last_window_with_a_short_last_batch_is_still_the_large_batch(row, rows):
    whole = [batch(0), batch(1), batch(2, size=rows)]
    module = Module(row)
    assert_close(accumulate(module, split(whole), max_epochs=2), plain_loop(row, 2 * whole))
    report = module.trainer.optimizers[0].report
    assert report.loss == pytest.approx(error(module.model, *whole[-1]).item())


@some
@pytest.mark.parametrize("skipped", [{4}, {7}, {5, 6, 7}, {4, 5, 6, 7}], ids=str)
def test_a_micro_batch_that_returns_none_is_left_out(row, skipped):
    class Skipping(Module):
        def training_step(self, data, index):
            return None if index in skipped else {"loss": super().training_step(data, index)}

    parts = split(map(batch, range(3)))
    kept = [[parts[i] for i in range(start, start + 4) if i not in skipped] for start in (0, 4, 8)]
    whole = [tuple(map(torch.cat, zip(*window, strict=True))) for window in kept if window]
    assert_close(accumulate(Skipping(row), parts), plain_loop(row, whole))


class Noisy(Module):
    """Notes every random number of each micro-batch, and draws more between them."""

    def __init__(self, row):
        super().__init__(row, network(nn.BatchNorm1d(5), nn.Dropout()))
        self.draws, self.weights = [], []
        self.model[2].register_forward_hook(lambda *call: setattr(self, "mask", call[2] == 0))
        random.seed(0)

    def on_train_batch_start(self, *_):
        torch.rand(3), random.random()  # as a loader that augments its data does
        self.weights.append(flat(self.parameters()))

    def training_step(self, data, index):
        loss = super().training_step(data, index)
        self.draws.append((index, tuple(self.mask.flatten().tolist()), random.random()))
        return loss


@some
def test_dropout_and_batchnorm_are_as_in_one_pass(row):
    module, parts = Noisy(row), split(map(batch, range(3)))[:-1]
    accumulate(module, parts)
    after = torch.get_rng_state(), random.random()

    twin = Noisy(row)
    for index, (data, weights) in enumerate(zip(parts, module.weights, strict=True)):
        if index == 0:
            torch.empty((), dtype=torch.int64).random_()  # the seed that a DataLoader draws
        nn.utils.vector_to_parameters(weights, twin.parameters())
        twin.on_train_batch_start()
        twin.training_step(data, index)
    assert len(module.draws) > 2 * len(twin.draws)
    assert list(dict.fromkeys(module.draws)) == twin.draws
    assert_same(list(module.buffers()), list(twin.buffers()))
    assert_same(after, (torch.get_rng_state(), random.random()))


@some
@pytest.mark.parametrize("count", [1, 4])
def test_logs_and_metrics_count_each_micro_batch_once(row, count):
    class Logging(Module):
        def __init__(self):
            super().__init__(row)
            self.rows, self.indices = SumMetric(), CatMetric()

        def training_step(self, data, index):
            self.log_dict({"batches": 1.0}, on_step=False, on_epoch=True, reduce_fx="sum")
            self.rows(len(data[0])), self.indices.update(index)
            return super().training_step(data, index)

        def on_before_optimizer_step(self, optimizer):
            self.log("steps", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")

        def on_train_epoch_end(self):
            self.totals = self.rows.compute().item(), self.indices.compute().tolist()

    accumulate(module := Logging(), count=count)
    assert module.trainer.callback_metrics == {"batches": 12, "steps": 12 / count}
    assert module.totals == (48, list(range(12)))


def test_lightnings_own_pass_is_the_first_evaluation_and_a_trial_needs_no_backward():
    class Counting(Module):
        def training_step(self, data, index):
            forwards[index // 4] += 1
            loss = super().training_step(data, index)
            loss.register_hook(lambda grad: backwards.update([index // 4] * (grad is not None)))
            return loss

    forwards, backwards, module = Counter(), Counter(), Counting(LineSearchGD)
    accumulate(module)
    assert forwards[2] == 4 * module.trainer.optimizers[0].report.evaluations
    assert backwards[2] == 4


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("how", ["rebinding", "in place", "in place later"])
def test_a_training_step_may_change_its_batch(how, count):
    class Changing(Module):
        def training_step(self, data, index):
            if how == "rebinding" or (how == "in place later" and index == 0):
                data["x"] = data["x"] * 2
            else:
                data["x"] *= 2
            return error(self.model, data["x"], data.pop("y"))

    parts = [{"x": x / 2, "y": y} for x, y in split(map(batch, range(3)), 16 // count)]
    if how == "in place later":
        with pytest.raises(RuntimeError, match="in place"):
            accumulate(Changing(TABLE[2]), parts, count)
    else:
        assert_close(accumulate(Changing(TABLE[2]), parts, count), reference(TABLE[2]))


def test_state_that_is_set_for_each_batch_is_pointed_out():
    class Stateful(Module):
        def on_train_batch_start(self, data, index):
            self.weight = 1 + index

        def training_step(self, data, index):
            return self.weight * super().training_step(data, index)

    with pytest.warns(UserWarning, match="state that is set for each batch"):
        accumulate(Stateful(LineSearchGD), split([batch()]))


@pytest.mark.filterwarnings("ignore:The micro-batches gave another loss")
def test_a_pass_that_cannot_be_repeated_is_not_mixed_with_the_trials():
    class OwnGenerator(Module):
        generator = torch.Generator().manual_seed(0)

        def training_step(self, data, index):
            return super().training_step(data, index) + 100 * torch.rand(
                (), generator=self.generator
            )

    class Watch(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            statuses.add(getattr(trainer.optimizers[0].report, "status", Status.RUNNING))

    statuses = set()
    found = accumulate(OwnGenerator(NonlinearCG), callbacks=[Watch()])
    assert statuses == {Status.RUNNING}
    assert_close(found, reference(TABLE[1]), 1e-4)


def test_clipping_is_ignored_and_a_mask_is_kept_as_in_one_batch():
    class Masking(Module):
        def on_before_optimizer_step(self, optimizer):
            self.model[0].weight.grad[0] = 0

    with pytest.warns(UserWarning, match="clipping is ignored"):
        assert_close(accumulate(Module(TABLE[2]), gradient_clip_val=0.01), reference(TABLE[2]))
    assert_close(accumulate(Masking(TABLE[2])), fit(Masking(TABLE[2])))


def test_a_start_outside_the_bounds_is_evaluated_inside():
    class Pushed(Module):
        def on_train_batch_start(self, data, index):
            if index % (16 // len(data[0])) == 0:
                self.model[0].bias.data += 1

    bounded = partial(LBFGS, max_iter=2, upper=0.4)
    assert_close(accumulate(Pushed(bounded)), fit(Pushed(bounded)))


def test_the_number_of_micro_batches_may_change_between_epochs():
    schedule = pl.callbacks.GradientAccumulationScheduler({0: 1, 1: 4, 2: 2})
    whole = [batch(0)]
    found = accumulate(Module(NewtonCG), split(whole), 1, [schedule], max_epochs=3)
    assert_close(found, plain_loop(NewtonCG, split(whole) + whole + split(whole, 8)))


@searching
def test_a_run_resumes_exactly_at_a_windows_end(row, tmp_path):
    class Seeded(Module):
        def on_train_batch_start(self, data, index):
            torch.manual_seed(self.global_step + index)  # Lightning does not save the generator

    def run(epochs, **options):
        module = Seeded(row, network(nn.BatchNorm1d(5), nn.Dropout(0.2)))
        accumulate(module, split(map(batch, range(2)), 8), 2, max_epochs=epochs, **options)
        return module

    run(1).trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert_same(run(2, ckpt_path=tmp_path / "last.ckpt").state_dict(), run(2).state_dict())


@second_order
def test_the_trainer_is_left_as_it_was_even_after_an_error(row):
    class Failing(Module):
        def training_step(self, data, index):
            self.calls = getattr(self, "calls", 0) + 1
            if self.calls == 11:
                raise MemoryError
            return super().training_step(data, index)

    module = Failing(row)
    before = flat(module.parameters())
    with pytest.raises(MemoryError):
        accumulate(module)
    assert_same(flat(module.parameters()), before)
    owners = module, module.trainer.strategy, module.trainer.precision_plugin
    assert not any({"log", "training_step", "optimizer_step"} & set(vars(each)) for each in owners)


def test_a_training_step_that_draws_its_own_batches_is_refused():
    class Drawing(Module):
        def training_step(self, dataloader_iter):
            return error(self.model, *next(dataloader_iter)[0])

    with pytest.raises(TypeError, match=r"dataloader_iter.*Take the batch"):
        accumulate(Drawing(LBFGS))


def test_manual_optimization_without_a_closure_is_refused():
    class Manual(Module):
        automatic_optimization = False

        def training_step(self, data, index):
            self.manual_backward(error(self.model, *data))
            self.optimizers().step()

    with pytest.raises(TypeError, match=r"step\(closure\)"):
        accumulate(Manual(LBFGS), count=1)
