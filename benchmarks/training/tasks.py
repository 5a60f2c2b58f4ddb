"""The training tasks of `no_sweep`: small ones of a second or two, and large ones of a minute."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.training import data, models
from benchmarks.training.data import Data, Split
from benchmarks.training.models import mlp


@dataclass(frozen=True)
class Task:
    about: str
    data: Callable[[], Data]
    model: Callable[[], nn.Module]
    loss: Callable[[Tensor, Tensor], Tensor]
    steps: int
    batch: int = 128
    by_accuracy: bool = False  # else by the loss
    first_rate: float = 1e-2  # where AdamW's sweep starts
    large: bool = False  # run with one seed
    pretrained: bool = False

    def batches(self) -> Iterator[Split]:
        """`steps` batches, shuffled anew for each epoch."""
        x, y = self.data().train
        whole = len(x) - len(x) % self.batch
        epochs = (torch.randperm(len(x))[:whole].split(self.batch) for _ in count())
        return ((x[rows], y[rows]) for rows in islice(chain.from_iterable(epochs), self.steps))

    @torch.no_grad()
    def score(self, model: nn.Module, split: Split) -> float:
        """Accuracy in percent, or the loss."""
        x, y = split
        output = torch.cat([model.eval()(part) for part in x.split(250)])
        if self.by_accuracy:
            return 100 * (output.argmax(1) == y).float().mean().item()
        return self.loss(output, y).item()


def gaussian_nll(output: Tensor, target: Tensor) -> Tensor:
    mean, log_sigma = output.chunk(2, dim=1)
    return (log_sigma + ((target - mean) / log_sigma.exp()).square() / 2).mean()


def token_loss(logits: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(logits.flatten(0, 1), targets.flatten())


classify = partial(Task, loss=F.cross_entropy, by_accuracy=True)
classify_large = partial(classify, batch=32, first_rate=1e-3, large=True)
reference_mlp = partial(mlp, 784, 128, 10)
EPOCH = 55_000 // 128

REFERENCE = {
    "MLP, MNIST": classify("784-128-10 with ReLU", data.mnist, reference_mlp, steps=5 * EPOCH),
    "MLP, Fashion-MNIST": classify(
        "784-128-10 with ReLU", data.fashion, reference_mlp, steps=5 * EPOCH, first_rate=0.01
    ),
}
# SGD, unlike Adam, does much better on these.
STANDARDISED = {
    f"{name}, standardised": replace(task, data=partial(data.standardised, task.data))
    for name, task in REFERENCE.items()
}
# AutoAdam's rule and constants were chosen on these.
TUNED_ON = REFERENCE | {
    "CNN": classify(
        "Two convolutions with batch norm, on Fashion-MNIST",
        data.fashion,
        models.cnn,
        steps=800,
        batch=32,
    ),
    "Character transformer": Task(
        "Two layers of width 32 predict Python's built-in help",
        data.characters,
        models.CharacterModel,
        F.cross_entropy,
        600,
        8,
        first_rate=0.03,
    ),
    "Vision transformer": classify(
        "Two post-norm layers of width 32, on MNIST",
        data.mnist,
        models.VisionTransformer,
        steps=500,
        batch=32,
    ),
    "GRU": classify(
        "48 units read Fashion-MNIST two rows at a time",
        data.fashion,
        models.RowReader,
        steps=600,
        batch=32,
        first_rate=0.03,
    ),
    "Autoencoder": Task(
        "196-64-16-64-196, on Fashion-MNIST at 14 x 14",
        data.thumbnails,
        partial(mlp, 196, 64, 16, 64, 196),
        F.binary_cross_entropy_with_logits,
        800,
        64,
        first_rate=0.03,
    ),
    "Gaussian log-likelihood": Task(
        "An MLP predicts the mean and spread of a noisy random network",
        partial(data.teacher, 0.1),
        partial(mlp, 16, 64, 64, 2),
        gaussian_nll,
        1000,
        first_rate=3e-2,
    ),
    "Matrix factorisation": Task(
        "Embeddings of width 8 complete a noisy 500 x 500 matrix",
        data.ratings,
        partial(models.Factors, 1000, 8),
        F.mse_loss,
        1500,
        256,
        first_rate=0.1,
    ),
    "40% random labels": classify(
        "The MLP on MNIST, scored on true labels",
        data.wrong_labels,
        reference_mlp,
        steps=2 * EPOCH,
        first_rate=3e-3,
    ),
    "Sine network": Task(
        "A SIREN maps a position to the same image's brightness",
        data.pixels,
        partial(models.SineNetwork, 2, 64, 64, 64, 1),
        F.mse_loss,
        500,
        256,
        first_rate=1e-3,
    ),
    "Input image": Task(
        "The pixels of a blurred image are the parameters",
        data.pixels,
        models.Canvas,
        F.mse_loss,
        150,
        2048,
        first_rate=0.1,
    ),
    "Linear regression": Task(
        "`nn.Linear(10, 1)`, with an intercept of 5 to find",
        data.line,
        partial(nn.Linear, 10, 1),
        F.mse_loss,
        150,
        first_rate=0.3,
    ),
    "Recommender": Task(
        "The same matrix, from embeddings of width 16 that start at 0.01",
        data.ratings,
        models.small_factors,
        F.mse_loss,
        800,
        256,
        first_rate=3e-2,
    ),
    "1,000 digits": classify(
        "The MLP on 1,000 MNIST images, trained far past zero loss",
        data.few_digits,
        reference_mlp,
        steps=3000,
        batch=32,
    ),
    "ResNet-18": classify_large(
        "torchvision's, from scratch, on Fashion-MNIST at 32 x 32",
        data.brief_fashion,
        models.resnet18,
        steps=200,
    ),
    "Transformer, 5M": Task(
        "Four layers of width 320 predict Python's built-in help",
        partial(data.characters, 125, 250),
        partial(models.CharacterModel, 320, 4, 5, 4),
        F.cross_entropy,
        150,
        8,
        first_rate=1e-3,
        large=True,
    ),
    "ResNet-18, fine-tuned": classify_large(
        "`timm/resnet18.a1_in1k` with a new head, on Fashion-MNIST at 32 x 32",
        data.brief_fashion,
        partial(models.from_timm, "resnet18.a1_in1k", pretrained=True),
        steps=100,
        first_rate=0.01,
        pretrained=True,
    ),
    "GPT-2, fine-tuned": Task(
        f"`{models.GPT2}` on Python's built-in help",
        data.tokens,
        models.LanguageModel,
        token_loss,
        40,
        2,
        first_rate=1e-4,
        large=True,
        pretrained=True,
    ),
    "BERT, fine-tuned": classify_large(
        f"`{models.MINILM}` tells which of eight Python packages a comment is from",
        data.sentences,
        models.SentenceClassifier,
        steps=80,
        batch=16,
        first_rate=3e-4,
        pretrained=True,
    ),
    "DINOv2, fine-tuned": classify_large(
        "`facebook/dinov2-small` with a new head, on Fashion-MNIST at 42 x 42",
        partial(data.brief_fashion, 300, 700),
        models.pretrained_vit,
        steps=60,
        batch=16,
        first_rate=1e-05,
        pretrained=True,
    ),
    "BERT, LoRA": classify_large(
        "The same, with adapters of rank 8 and a new head",
        data.sentences,
        models.with_adapters,
        steps=80,
        batch=16,
        first_rate=3e-3,
        pretrained=True,
    ),
    "ResNet-50, fine-tuned": classify_large(
        "`timm/resnet50.a1_in1k` with a new head, on Fashion-MNIST at 32 x 32",
        partial(data.brief_fashion, 500, 1000),
        partial(models.from_timm, "resnet50.a1_in1k", pretrained=True),
        steps=60,
        first_rate=3e-3,
        pretrained=True,
    ),
}
# These played no part in that choice.
HELD_OUT = {
    "Label smoothing 0.5": classify(
        "The MLP on Fashion-MNIST",
        data.fashion,
        reference_mlp,
        loss=partial(F.cross_entropy, label_smoothing=0.5),
        steps=2 * EPOCH,
        first_rate=0.01,
    ),
    "Poisson regression": Task(
        "A tanh MLP predicts counts",
        data.counts,
        partial(mlp, 16, 64, 64, 1, activation=nn.Tanh),
        F.poisson_nll_loss,
        800,
        first_rate=0.03,
    ),
    "LSTM": Task(
        "64 units predict Python's built-in help",
        data.characters,
        models.CharacterLSTM,
        F.cross_entropy,
        500,
        8,
        first_rate=3e-2,
    ),
    "MLP-Mixer": classify(
        "Three blocks of width 32, on Fashion-MNIST",
        data.fashion,
        models.Mixer,
        steps=400,
        batch=32,
        first_rate=0.03,
    ),
    "U-Net": Task(
        "Predicts the noise added to Fashion-MNIST at 14 x 14; its last layer starts at zero",
        data.noisy_thumbnails,
        models.Denoiser,
        F.mse_loss,
        400,
        16,
        first_rate=0.1,
    ),
    "Coordinate network": Task(
        "Four hidden layers map a position to an image's brightness",
        data.pixels,
        partial(mlp, 2, 64, 64, 64, 64, 1),
        F.mse_loss,
        1000,
    ),
    "Stacked experts": Task(
        "Four experts in 3-D tensors fit a noisy random network",
        partial(data.teacher, 0.1),
        models.Experts,
        F.mse_loss,
        600,
        first_rate=3e-2,
    ),
    "New tokens": classify(
        "Ten rows of a 500-row table learn to classify Fashion-MNIST through a frozen layer",
        data.fashion,
        models.NewTokens,
        steps=300,
        batch=64,
        first_rate=3e-3,
    ),
    "ConvNeXt": classify_large(
        "timm's `convnext_femto`, from scratch, on Fashion-MNIST at 32 x 32",
        data.brief_fashion,
        partial(models.from_timm, "convnext_femto"),
        steps=150,
        first_rate=0.003,
    ),
}
LONG_STEPS = 4000
LONG = {
    f"{name}, long": replace((TUNED_ON | HELD_OUT)[name], steps=LONG_STEPS, large=True)
    for name in (
        *("LSTM", "Coordinate network", "Stacked experts", "Sine network"),
        *("CNN", "Character transformer", "Autoencoder", "Gaussian log-likelihood"),
    )
}
family = partial(
    classify, data=partial(data.brief_fashion, 500, 2000), steps=300, batch=32, first_rate=1e-3
)
# Each is described by its kind of normalisation.
FAMILIES = {
    "ConvNeXt, narrow": family("layer", model=models.narrow_convnext, first_rate=3e-3),
    "DenseNet, narrow": family("batch", model=models.narrow_densenet, first_rate=1e-2),
    "VGG, narrow": family("none", model=models.narrow_vgg),
    "MobileNet": family(
        "batch",
        model=partial(models.from_torchvision, "mobilenet_v2", width_mult=0.35),
        first_rate=1e-2,
    ),
    "RegNet, narrow": family("batch", model=models.narrow_regnet, first_rate=1e-2),
    "ShuffleNet": family(
        "batch", model=partial(models.from_torchvision, "shufflenet_v2_x0_5"), first_rate=3e-2
    ),
    "ViT": family("layer", model=models.narrow_vit),
    "SqueezeNet": family(
        "none", model=partial(models.from_torchvision, "squeezenet1_1"), first_rate=3e-4
    ),
}
TASKS = TUNED_ON | HELD_OUT | STANDARDISED | LONG | FAMILIES
