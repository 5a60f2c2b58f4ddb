"""The networks of `tasks`. Each maps one tensor to another."""

from functools import partial
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def mlp(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Module:
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), activation())]
    return nn.Sequential(*layers[:-1])


def cnn() -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1)
        return [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]

    head = [nn.Flatten(), nn.Dropout(0.2), nn.Linear(16 * 7 * 7, 10)]
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *block(1, 8), *block(8, 16), *head)


class CharacterModel(nn.Module):
    """A causal pre-norm transformer over 32 characters."""

    def __init__(self, width: int = 32, depth: int = 2, heads: int = 2, expansion: int = 2) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(64, width), nn.Embedding(32, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, heads, expansion * width, 0.0, batch_first=True, norm_first=True
            )
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 64))

    def forward(self, codes: Tensor) -> Tensor:
        x = self.symbols(codes) + self.places.weight
        mask = nn.Transformer.generate_square_subsequent_mask(32)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(x).mT


class VisionTransformer(nn.Module):
    """Two post-norm layers over 16 patches."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.patches, self.head = nn.Linear(49, width), nn.Linear(width, 10)
        self.places = nn.Parameter(0.02 * torch.randn(16, width))
        layer = partial(nn.TransformerEncoderLayer, width, 4, 2 * width, 0.0, batch_first=True)
        self.layers = nn.Sequential(layer(), layer())

    def forward(self, x: Tensor) -> Tensor:
        patches = x.view(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.head(self.layers(self.patches(patches) + self.places).mean(1))


class RowReader(nn.Module):
    """A GRU that reads an image two rows at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(56, 48, batch_first=True), nn.Linear(48, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x.view(-1, 14, 56))[1][0])


class Factors(nn.Embedding):
    """The product of a row's and a column's factors."""

    def forward(self, pairs: Tensor) -> Tensor:
        return super().forward(pairs).prod(1).sum(1)


class CharacterLSTM(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.symbols, self.head = nn.Embedding(64, 32), nn.Linear(width, 64)
        self.lstm = nn.LSTM(32, width, batch_first=True)

    def forward(self, codes: Tensor) -> Tensor:
        return self.head(self.lstm(self.symbols(codes))[0]).mT


class Denoiser(nn.Module):
    """A U-Net of two levels over 14 x 14 pixels, whose last layer starts at zero."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()

        def block(layer: nn.Module, channels: int) -> nn.Module:
            return nn.Sequential(layer, nn.GroupNorm(2, channels), nn.SiLU())

        self.first = block(nn.Conv2d(1, width, 3, padding=1), width)
        self.inner = nn.Sequential(
            block(nn.Conv2d(width, 2 * width, 4, 2, 1), 2 * width),
            block(nn.ConvTranspose2d(2 * width, width, 4, 2, 1), width),
        )
        self.last = nn.Conv2d(2 * width, 1, 3, padding=1)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        skip = self.first(x.view(-1, 1, 14, 14))
        return self.last(torch.cat([skip, self.inner(skip)], 1)).flatten(1)


class Mixer(nn.Module):
    """An MLP-Mixer of three blocks over 16 patches."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.patches, self.head = nn.Linear(49, width), nn.Linear(width, 10)
        self.across = nn.ModuleList(mlp(16, 32, 16, activation=nn.GELU) for _ in range(3))
        self.within = nn.ModuleList(mlp(width, 64, width, activation=nn.GELU) for _ in range(3))

    def forward(self, x: Tensor) -> Tensor:
        x = self.patches(x.view(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49))
        for across, within in zip(self.across, self.within, strict=True):
            x = x + across(F.layer_norm(x, x.shape[-1:]).mT).mT
            x = x + within(F.layer_norm(x, x.shape[-1:]))
        return self.head(x.mean(1))


class SineNetwork(nn.Module):
    """A SIREN (Sitzmann et al., 2020), with its published initialisation and a frequency of 30."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise(widths))
        for index, (layer, inputs) in enumerate(zip(self.layers, widths, strict=False)):
            bound = (6 / inputs) ** 0.5 / 30 if index else 1 / inputs
            nn.init.uniform_(layer.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers[:-1]:
            x = (30 * layer(x)).sin()
        return self.layers[-1](x)


class Experts(nn.Module):
    """A soft mixture of four MLPs, whose weights are stacked in 3-D tensors."""

    def __init__(self, inputs: int = 16, width: int = 32) -> None:
        super().__init__()
        self.router = nn.Linear(inputs, 4)
        self.up = nn.Parameter(0.02 * torch.randn(4, width, inputs))
        self.down = nn.Parameter(0.02 * torch.randn(4, inputs, width))
        self.head = nn.Linear(inputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        outputs = F.gelu(x @ self.up.mT) @ self.down.mT
        return self.head(x + (self.router(x).softmax(1).T[..., None] * outputs).sum(0))


class Canvas(nn.Module):
    """An image that is itself the parameter, read at given pixels after a blur."""

    def __init__(self, size: int = 112) -> None:
        super().__init__()
        self.image = nn.Parameter(torch.rand(1, 1, size, size))

    def forward(self, positions: Tensor) -> Tensor:
        blurred = F.avg_pool2d(self.image, 3, 1, 1)
        grid = positions.view(1, -1, 1, 2)
        return F.grid_sample(blurred, grid, align_corners=True).view(-1, 1)


class NewTokens(nn.Module):
    """A frozen network reads ten rows, one for each class, of a table that looks trained."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        shared = torch.randn(500, 8) @ torch.randn(8, width) / 4
        self.table = nn.Parameter(0.02 * (shared + torch.randn(500, width)))
        self.reader = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 196))
        self.reader.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        return F.avg_pool2d(x.view(-1, 1, 28, 28), 2).flatten(1) @ self.reader(self.table[-10:]).T


def small_factors() -> nn.Module:
    table = Factors(1000, 16)
    nn.init.normal_(table.weight, std=0.01)
    return table


class InColour(nn.Module):
    """Shows a flat grey image to a network that expects three standardised channels."""

    def __init__(self, network: nn.Module, size: int = 32) -> None:
        super().__init__()
        self.network, self.size = network, size

    def forward(self, x: Tensor) -> Tensor:
        x = F.interpolate(x.view(-1, 1, 28, 28), self.size, mode="bilinear")
        x = ((x - 0.286) / 0.353).expand(-1, 3, -1, -1)  # Fashion-MNIST's mean and deviation
        return self.network(x.contiguous(memory_format=torch.channels_last))


def resnet18() -> nn.Module:
    import torchvision

    return InColour(torchvision.models.resnet18(num_classes=10))


def from_torchvision(name: str, **options: Any) -> nn.Module:
    import torchvision

    return InColour(torchvision.models.get_model(name, num_classes=10, **options))


def narrow_regnet() -> nn.Module:
    from torchvision.models.regnet import BlockParams, RegNet

    blocks = BlockParams([1, 3, 6, 6], [16, 32, 48, 96], [8] * 4, [1.0] * 4, [2] * 4, 0.25)
    return InColour(RegNet(blocks, num_classes=10, stem_width=16))


def narrow_convnext() -> nn.Module:
    from torchvision.models.convnext import CNBlockConfig, ConvNeXt

    stages = (24, 48, 2), (48, 96, 2), (96, 192, 6), (192, None, 2)
    return InColour(ConvNeXt([CNBlockConfig(*stage) for stage in stages], 0.1, num_classes=10))


def narrow_vit() -> nn.Module:
    import torchvision

    return InColour(torchvision.models.VisionTransformer(32, 8, 6, 4, 64, 256, num_classes=10))


def narrow_densenet() -> nn.Module:
    import torchvision

    return InColour(torchvision.models.DenseNet(8, (4, 6, 10, 8), 16, num_classes=10))


def narrow_vgg() -> nn.Module:
    """VGG-11 at a quarter of its width, initialised as torchvision does it."""
    from torchvision.models.vgg import cfgs, make_layers

    features = make_layers([each if each == "M" else each // 4 for each in cfgs["A"]])
    model = nn.Sequential(features, nn.Flatten(), mlp(128, 256, 256, 10))
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, mode="fan_out")
        elif isinstance(layer, nn.Linear):
            nn.init.normal_(layer.weight, std=0.04)  # its 0.01 is for 16 times the inputs
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.zeros_(layer.bias)
    return InColour(model)


def from_timm(name: str, pretrained: bool = False) -> nn.Module:
    import timm

    return InColour(timm.create_model(name, pretrained=pretrained, num_classes=10))


GPT2, MINILM = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"


class FromHub(nn.Module):
    """A pretrained model of the `transformers` class `kind`, in training mode."""

    def __init__(self, kind: str, name: str, **options: Any) -> None:
        import transformers

        super().__init__()
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        self.network = getattr(transformers, kind).from_pretrained(name, **options).train()


class LanguageModel(FromHub):
    def __init__(self) -> None:
        super().__init__("AutoModelForCausalLM", GPT2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.network(tokens, use_cache=False).logits


class SentenceClassifier(FromHub):
    def __init__(self) -> None:
        super().__init__("AutoModelForSequenceClassification", MINILM, num_labels=8)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.network(tokens, attention_mask=tokens != 0).logits


class Adapted(nn.Module):
    """A frozen linear layer plus a LoRA adapter of rank 8 (Hu et al., 2021)."""

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, 8, bias=False)
        self.up = nn.Linear(8, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + 2 * self.up(self.down(x))


def with_adapters() -> nn.Module:
    model = SentenceClassifier()
    for layer in model.network.bert.requires_grad_(False).encoder.layer:
        attention = layer.attention.self
        attention.query, attention.value = Adapted(attention.query), Adapted(attention.value)
    return model


def pretrained_vit() -> nn.Module:
    class Classifier(FromHub):
        def forward(self, pixels: Tensor) -> Tensor:
            return self.network(pixels).logits

    # At 42 x 42 an image is nine patches.
    kind, name = "AutoModelForImageClassification", "facebook/dinov2-small"
    return InColour(Classifier(kind, name, num_labels=10), 42)
