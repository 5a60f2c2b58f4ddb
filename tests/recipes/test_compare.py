import re
from pathlib import Path

import pytest
from matplotlib.image import imread

from torchopt_ext.recipes.__main__ import main
from torchopt_ext.recipes.command.compare import ENTRANTS


def rows(output):
    cells = (re.split(r"\s{2,}", line.strip()) for line in output.splitlines())
    return {row[0]: row[1:] for row in cells if len(row) == 7 and row[3].endswith("%")}


@pytest.mark.slow
def test_every_optimizer_races_and_the_results_are_saved(capsys, scalars, tiny):
    main(["compare", "--passes", "12", tiny])
    output = capsys.readouterr().out
    table = rows(output)
    ours = "LineSearchGD NonlinearCG NewtonCG LBFGS SingleBetaAdam PolyakAdam AutoAdam"
    assert set(table) == {
        *ours.split(),
        *("Newton (small model)", "BFGS (small model)"),
        *("torch.AdamW", "torch.SGD", "torch.LBFGS"),
    }
    assert "Data: the IDX files in idx" in output
    assert f"tensorboard --logdir {Path('runs/compare/version_0')}" in output
    assert imread("runs/compare/version_0/curves.png").std() > 0.05

    starts = set()
    for entrant, row in zip(ENTRANTS, table.values(), strict=True):
        _, loss, accuracy, calls, passes, _ = row
        logged = scalars(f"runs/compare/version_0/{entrant.label}")
        curve = list(logged["by_pass/train_loss"].values())
        assert float(loss) == pytest.approx(curve[-1], rel=0.01)
        still_warming_up = entrant.label == "AutoAdam"  # a pass over these data is one step
        assert curve[-1] < curve[0] / (1 if still_warming_up else 2)
        assert [f"{each:.1%}" for each in logged["test/accuracy"].values()] == [accuracy]
        assert int(calls) == max(logged["train/closure_calls"].values())
        assert 12 <= int(passes) < 50
        starts |= set() if entrant.small_model else {curve[0]}
    assert len(starts) == 1
    assert int(table["NewtonCG"][4]) > int(table["NewtonCG"][3])  # it pays for its products


@pytest.mark.slow
def test_a_second_race_repeats_the_first_in_its_own_folder(capsys):
    results = []
    for _ in range(2):
        main(["compare", "--passes", "1", "--optimizers", "PolyakAdam", "--accelerator", "cpu"])
        results.append(rows(capsys.readouterr().out)["PolyakAdam"][:-1])
    assert results[0] == results[1]
    assert len(list(Path().glob("runs/compare/*/curves.png"))) == 2


@pytest.mark.slow
def test_fit_and_compare_read_seeds_and_names_alike(run, scalars, tiny):
    shared = f"--model softmaxregression --seed 7 --optimizer torch.adamw {tiny}"
    main(["compare", "--passes", "1", *shared.split()])
    fitted = run(f"fit --trainer.max_epochs 1 {shared}")
    other_seed = run(f"fit --trainer.max_epochs 1 {shared} --seed 8")
    raced = scalars("runs/compare/version_0/torch.AdamW")["train/loss"][0]
    assert scalars(fitted.folder)["train/loss"][0] == raced
    assert scalars(other_seed.folder)["train/loss"][0] != raced
