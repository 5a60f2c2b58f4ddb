"""The data of `tasks`, as tensors: MNIST, Fashion-MNIST, Python's own text, and noise."""

import gzip
import re
import sysconfig
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.harness import fashion_mnist, reference_data
from benchmarks.training.models import GPT2, MINILM

Split = tuple[Tensor, Tensor]


class Data(NamedTuple):
    train: Split
    validation: Split
    test: Split


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _split(x: Tensor, y: Tensor, validation: int, test: int) -> Data:
    parts = torch.randperm(len(x), generator=_seeded()).tensor_split([test, test + validation])
    return Data(*((x[rows], y[rows]) for rows in reversed(parts)))


@cache
def images(name: str) -> Data:
    """Flat images in [0, 1]. The last 5,000 of the official training set are for validation."""
    folder = reference_data() / "mnist" if name == "mnist" else fashion_mnist()

    def read(stem: str, header: int) -> Tensor:
        path = next(folder.rglob(f"{stem}*"))
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=header)

    (x, y), test = (
        (read(f"{part}-images", 16).view(-1, 784) / 255, read(f"{part}-labels", 8).long())
        for part in ("train", "t10k")
    )
    return Data((x[:-5000], y[:-5000]), (x[-5000:], y[-5000:]), test)


mnist, fashion = partial(images, "mnist"), partial(images, "fashion")


def brief_fashion(validation: int = 1000, test: int = 3000) -> Data:
    """Fashion-MNIST with fewer images to score, for networks that are slow to run."""
    train, (x, y), (x_test, y_test) = fashion()
    return Data(train, (x[:validation], y[:validation]), (x_test[:test], y_test[:test]))


@cache
def standardised(data: Callable[[], Data]) -> Data:
    std, mean = torch.std_mean(data().train[0])
    return Data(*(((x - mean) / std, y) for x, y in data()))


@cache
def thumbnails() -> Data:
    """Fashion-MNIST at 14 x 14, each image its own target."""
    small = (F.avg_pool2d(x.view(-1, 1, 28, 28), 2).flatten(1) for x, _ in fashion())
    return Data(*((x, x) for x in small))


@cache
def noisy_thumbnails() -> Data:
    """Thumbnails with Gaussian noise added, which is the target."""
    x = thumbnails().train[0][:20_000]
    noise = torch.randn(x.shape, generator=_seeded())
    return _split(x + 0.3 * noise, noise, 1000, 1000)


@cache
def wrong_labels() -> Data:
    """MNIST with four training labels in ten drawn at random."""
    (x, y), generator = mnist().train, _seeded()
    redrawn = torch.rand(len(y), generator=generator) < 0.4
    labels = torch.where(redrawn, torch.randint(10, y.shape, generator=generator), y)
    return mnist()._replace(train=(x, labels))


def few_digits() -> Data:
    x, y = mnist().train
    return mnist()._replace(train=(x[:1000], y[:1000]))


def _help_text() -> str:
    return " ".join(" ".join(dict.fromkeys(topics.values())).split())


def _next_symbols(codes: Tensor, validation: int, test: int) -> Data:
    windows = codes.unfold(0, 33, 33)
    return _split(windows[:, :-1], windows[:, 1:], validation, test)


@cache
def characters(validation: int = 500, test: int = 1000) -> Data:
    """Python's built-in help as windows of 32 characters, each with the next as its target."""
    codes = torch.tensor(list(_help_text().lower().encode("ascii", "replace"))) % 64
    return _next_symbols(codes, validation, test)


@cache
def tokens() -> Data:
    """Python's built-in help as windows of 32 of GPT-2's tokens."""
    from transformers import AutoTokenizer

    codes = AutoTokenizer.from_pretrained(GPT2)(_help_text(), verbose=False).input_ids
    return _next_symbols(torch.tensor(codes), 16, 48)


@cache
def sentences() -> Data:
    """Lines of prose from eight packages of the standard library, labelled with their package."""
    from transformers import AutoTokenizer

    packages = ("asyncio", "email", "http", "importlib", "logging", "unittest", "urllib", "xml")
    prose = re.compile(r"^[ #\"]*((?:[A-Za-z']+[,.]? +){6}.*)$", re.MULTILINE)
    labels: dict[str, int] = {}
    for label, package in enumerate(packages):
        files = Path(sysconfig.get_path("stdlib"), package).rglob("*.py")
        source = "\n".join(f.read_text("utf-8") for f in sorted(files) if "test" not in f.parts)
        labels |= dict.fromkeys(prose.findall(source)[:700], label)
    encode = AutoTokenizer.from_pretrained(MINILM)
    x = encode(list(labels), padding="max_length", truncation=True, max_length=16).input_ids
    return _split(torch.tensor(x), torch.tensor(list(labels.values())), 500, 1000)


@cache
def teacher(noise: float) -> Data:
    """A random tanh network's output, scaled to variance 1, plus Gaussian noise."""
    randn = partial(torch.randn, generator=_seeded())
    x = randn(55_000, 16)
    y = torch.tanh(x @ randn(16, 32) / 3) @ randn(32, 1)
    return _split(x, y / y.std() + noise * randn(len(x), 1), 5000, 10_000)


@cache
def line() -> Data:
    """A linear function of ten inputs with an intercept of 5, plus a little noise."""
    randn = partial(torch.randn, generator=_seeded())
    x = randn(4000, 10)
    return _split(x, x @ randn(10, 1) + 5 + 0.3 * randn(len(x), 1), 1000, 1000)


@cache
def counts() -> Data:
    """Poisson counts with a mean near 10, whose log-likelihood loss ends far below zero."""
    generator = _seeded()
    return Data(*((x, torch.poisson((2 + y / 2).exp(), generator)) for x, y in teacher(0.0)))


@cache
def ratings() -> Data:
    """Noisy entries of a 500 x 500 matrix of rank 8."""
    generator = _seeded()
    randn = partial(torch.randn, generator=generator)
    matrix = randn(500, 8) @ randn(8, 500) / 8**0.5 + 0.5 * randn(500, 500)
    seen = torch.randperm(500 * 500, generator=generator)[:65_000]
    pairs = torch.stack([seen // 500, 500 + seen % 500], 1)
    return _split(pairs, matrix.flatten()[seen], 5000, 10_000)


@cache
def pixels() -> Data:
    """The brightness of a 4 x 4 sheet of Fashion-MNIST images, as a function of position."""
    sheet = fashion().train[0][:16].view(4, 4, 28, 28).transpose(1, 2).reshape(-1, 1)
    axis = torch.linspace(-1, 1, 112)
    return _split(torch.cartesian_prod(axis, axis), sheet, 1000, 2000)
