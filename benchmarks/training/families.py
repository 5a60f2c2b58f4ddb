"""Our defaults on torchvision's families of deep networks, against swept SGD and AdamW."""

from benchmarks.harness import publish, table
from benchmarks.training.no_sweep import AUTO, UNTRAINED
from benchmarks.training.runs import Method, adamw, result, score_cell, sweep, tuned
from benchmarks.training.sgd_sweep import OURS as LINE_SEARCH
from benchmarks.training.sgd_sweep import sgd
from benchmarks.training.tasks import FAMILIES
from torchopt_ext import PolyakAdam

POLYAK = Method("PolyakAdam", lambda model, _: PolyakAdam(model.parameters()))
HELD_OUT = ("ConvNeXt, narrow",)
FINE_TUNED = ("ResNet-50, fine-tuned", "BERT, fine-tuned", "GPT-2, fine-tuned")
FIRST_SGD_RATES = {"SqueezeNet": 0.01, "ConvNeXt, narrow": 0.03}  # the others' sweeps start at 0.1


def fine_tuning() -> str:
    rows = []
    for name in FINE_TUNED:
        before, peer, ours = runs = result(name, UNTRAINED), tuned(name), result(name, POLYAK)
        gain = (ours.test - before.test) / (peer.test - before.test)
        rows.append([name, *(score_cell(name, run) for run in runs), f"{gain:.0%}"])
    return table(["Task", "Before", "Best AdamW", "PolyakAdam", "Share of AdamW's gain"], rows)


def main() -> None:
    rows = []
    for name, task in FAMILIES.items():
        rows.append([name + " (held out)" * (name in HELD_OUT), task.about])
        for peer, start, methods in (
            (sgd, FIRST_SGD_RATES.get(name, 0.1), [LINE_SEARCH]),
            (adamw, task.first_rate, [POLYAK, AUTO]),
        ):
            rate, tried = sweep(name, peer, start)
            rows[-1].append(f"{tried[rate].test:.1f}% at {rate:g}")
            for method in methods:
                accuracy = result(name, method).test
                rows[-1].append(f"{accuracy:.1f}%")
    publish(
        __file__,
        "Deep networks from torchvision",
        "Test accuracy on 2,000 images of Fashion-MNIST at 32 x 32, after 300 steps of 32 images "
        "on a cosine schedule, with one seed. A few points may be chance. SGD and AdamW warm up "
        "for 30 steps, and their rates are picked on 500 other images, from a grid that is widened "
        "until the best lies inside it. Held-out families played no part in choosing any rule or "
        "constant.",
        table(
            [
                "Family",
                "Member",
                "Best SGD",
                "LineSearchGD",
                "Best AdamW",
                "PolyakAdam",
                "AutoAdam",
            ],
            rows,
        ),
        "SqueezeNet's logits pass through a ReLU. A step that switches a class off for every image "
        "does so for good, at a cost of up to ten points for each class.",
        "PolyakAdam's constants were also chosen on these, scored by accuracy or loss:",
        fine_tuning(),
    )


if __name__ == "__main__":
    main()
