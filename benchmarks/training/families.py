"""Our defaults on torchvision's families of deep networks, against swept SGD and AdamW."""

from benchmarks.harness import publish, table
from benchmarks.training.no_sweep import AUTO, UNTRAINED, gain
from benchmarks.training.runs import Method, adamw, result, score_cell, tuned
from benchmarks.training.sgd_sweep import OURS as LINE_SEARCH
from benchmarks.training.sgd_sweep import sgd
from benchmarks.training.tasks import FAMILIES
from torchopt_ext import PolyakAdam

POLYAK = Method("PolyakAdam", lambda model, _: PolyakAdam(model.parameters()))
HELD_OUT = ("ConvNeXt, narrow", "DenseNet, narrow", "VGG, narrow")
FINE_TUNED = ("ResNet-50, fine-tuned", "BERT, fine-tuned", "GPT-2, fine-tuned")
FIRST_SGD_RATES = {"SqueezeNet": 0.01, "ConvNeXt, narrow": 0.03}  # the others' sweeps start at 0.1


def fine_tuning() -> str:
    rows = []
    for name in FINE_TUNED:
        runs = result(name, UNTRAINED), tuned(name), result(name, POLYAK)
        rows.append([name, *(score_cell(name, run) for run in runs), f"{gain(name, POLYAK):.0%}"])
    return table(["Task", "Before", "Best AdamW", "PolyakAdam", "Share of AdamW's gain"], rows)


def family(name: str) -> list[str]:
    task = FAMILIES[name]
    row = [name + " (held out)" * (name in HELD_OUT), task.about]
    for peer, start, methods in (
        (sgd, FIRST_SGD_RATES.get(name, 0.1), [LINE_SEARCH]),
        (adamw, task.first_rate, [POLYAK, AUTO]),
    ):
        runs = [tuned(name, peer, start), *(result(name, method) for method in methods)]
        row += [score_cell(name, run) for run in runs]
    return row


def main() -> None:
    header = ["Family", "Norm", "Best SGD", "LineSearchGD", "Best AdamW", "PolyakAdam", "AutoAdam"]
    publish(
        __file__,
        "Deep networks from torchvision",
        "Test accuracy on Fashion-MNIST at 32 x 32 after 300 steps of 32 images, with the "
        "schedule, seeds and sweeps above. Without normalisation, seeds can differ by over ten "
        "points.",
        table(header, map(family, FAMILIES)),
        "`PolyakAdam` was also tuned on these:",
        fine_tuning(),
    )


if __name__ == "__main__":
    main()
