"""Hugging Face's Trainer, which calls `step()` with neither a closure nor the loss."""

import math

import pytest
import torch

from tests.optim.contract.table import assert_same, flat
from torchopt_ext import LBFGS, AutoAdam, PolyakAdam, SingleBetaAdam

transformers = pytest.importorskip("transformers")

TOKENS = torch.arange(8)
USABLE = [(AutoAdam, {}), (SingleBetaAdam, {"lr": 0.01})]


def trainer(cls, options, dropout=0.1, **arguments):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=8, n_positions=8, n_embd=8, n_layer=1, n_head=1)
    config.resid_pdrop = config.embd_pdrop = config.attn_pdrop = dropout
    usual = {"max_steps": 20, "warmup_steps": 2, "save_strategy": "no", "disable_tqdm": True}
    return transformers.Trainer(
        transformers.GPT2LMHeadModel(config),
        transformers.TrainingArguments("runs", report_to=[], use_cpu=True, **usual | arguments),
        train_dataset=[{"input_ids": TOKENS, "labels": TOKENS}] * 16,
        eval_dataset=[{"input_ids": TOKENS, "labels": TOKENS}],
        optimizer_cls_and_kwargs=(cls, dict(options)),
    )


@pytest.mark.parametrize(("cls", "options"), USABLE)
def test_it_learns(cls, options):
    run = trainer(cls, options)
    run.train()
    assert run.model(TOKENS[None], labels=TOKENS[None]).loss < 0.9 * math.log(8)


@pytest.mark.parametrize(("cls", "options"), USABLE)
def test_it_resumes_with_accumulation_and_weight_decay(cls, options):
    arguments = {"max_steps": 6, "gradient_accumulation_steps": 2, "weight_decay": 0.01}
    whole = trainer(cls, options, save_strategy="steps", save_steps=3, **arguments)
    whole.train()
    resumed = trainer(cls, options, **arguments)
    resumed.train("runs/checkpoint-3")
    assert_same(flat(resumed.model.parameters()), flat(whole.model.parameters()))


def test_it_evaluates_the_average_and_trains_on_from_the_weights():
    def run(checkpoint=None, **arguments):
        usual = {"lr_scheduler_type": "constant", "max_steps": 10, "dropout": 0.0}
        found = trainer(AutoAdam, {"average": True}, **usual | arguments)
        found.train(checkpoint)
        return found

    def loss(model):
        scorer = trainer(SingleBetaAdam, {})
        scorer.model.load_state_dict(model.state_dict())
        return scorer.evaluate()["eval_loss"]

    scored = run(eval_strategy="steps", eval_steps=5, save_strategy="steps", save_steps=5)
    score = [entry["eval_loss"] for entry in scored.state.log_history if "eval_loss" in entry][-1]
    unscored, resumed = run(), run("runs/checkpoint-5")
    assert loss(unscored.model) != pytest.approx(score, rel=1e-3)
    for each in (unscored, resumed, scored):
        each.optimizer.eval()
        assert_same(flat(each.model.parameters()), flat(unscored.model.parameters()))
    assert loss(unscored.model) == pytest.approx(score, rel=1e-5)


@pytest.mark.parametrize("cls", [LBFGS, PolyakAdam])
def test_the_others_name_one_that_works(cls):
    with pytest.raises((TypeError, ValueError), match=r"Trainer.*AutoAdam") as raised:
        trainer(cls, {}).train()
    assert "GradScaler" not in str(raised.value)
