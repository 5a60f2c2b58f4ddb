"""Reading YAML configs as people write them, and writing ones that read back the same."""

import codecs
import json
import re
from pathlib import Path
from textwrap import shorten
from typing import Any

import yaml
from jsonargparse import get_loader

from .. import shipped_configs
from ..errors import UsageError, expanded, known_name

Settings = dict[str, Any]
MISREAD = re.compile(r"-?0\d+|[-+]?\d[\d_]*(:\d+)+(\.\d*)?")  # as octal, and in base 60
_load_yaml_1_1 = get_loader("yaml")


def load_yaml(text: str) -> Any:
    """YAML in which `010` and `1:12:30:00` stay text, for the option's type to interpret."""
    for token in reversed(list(yaml.scan(text))):
        if isinstance(token, yaml.ScalarToken) and token.plain and MISREAD.fullmatch(token.value):
            text = f'{text[: token.start_mark.index]}"{token.value}"{text[token.end_mark.index :]}'
    return _load_yaml_1_1(text)


def config_path(name: str) -> Path:
    """The file of that name, or else the shipped config."""
    path, shipped = expanded(name), shipped_configs()
    if path.exists() and not path.is_dir():
        return path
    stem = name.removeprefix("configs/").removesuffix(".yaml")
    if "/" in stem:
        raise UsageError(f"there is no config file or run folder {name}.")
    return shipped[known_name("config", stem, shipped, ", or give the path of a YAML file")]


def read_config(name: str) -> Settings:
    """The settings in a file, or in the shipped config of that name."""
    path = config_path(name)
    return parse_config(_decode(path), str(path))


def parse_config(text: str, source: str) -> Settings:
    """The settings in YAML text. `source` names it in messages."""
    try:
        config, tree = load_yaml(text), yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f", line {mark.line + 1}," if mark else ""
        odd_space = "\t" in text or "\N{NO-BREAK SPACE}" in text
        hint = " Replace its tabs and no-break spaces with plain spaces." if odd_space else ""
        problem = " ".join(str(problem).split())
        if mark and (line := "".join(text.splitlines()[mark.line : mark.line + 1]).strip()):
            problem += f", at {shorten(line, 60)!r}"
        raise UsageError(f"{source}{where} is not valid YAML: {problem}.{hint}") from error
    if not isinstance(config, dict) or tree is None:
        raise UsageError(f"{source} holds no settings. It needs lines such as `optimizer: LBFGS`.")
    _check_keys(tree, source, {})
    return config


def _decode(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):  # the zip archive that torch.save writes
        raise UsageError(f"{path} is not a config. If it is a checkpoint, give it to --ckpt_path.")
    # JSON's rule serves YAML too: a byte-order mark, or else the zeros in the first characters.
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"{path}, line {line}, is not valid {codecs.lookup(encoding).name.upper()}. "
            "Save the file as UTF-8."
        ) from error


def _check_keys(node: yaml.Node, source: str, lines: dict[str, int], parent: str = "") -> None:
    """PyYAML would drop one of two values for a setting, and read no class as None."""
    for item in node.value if isinstance(node, yaml.SequenceNode) else ():
        _check_keys(item, source, {}, parent)
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        line, path = key.start_mark.line + 1, f"{parent}.{key.value}"
        setting = re.sub(r"\.init_args|\.class_path|(?<=^\.seed)_everything", "", path)
        for name in {f"{id(node)} {key.value}", *[setting] * isinstance(value, yaml.ScalarNode)}:
            if name in lines and key.value != "<<":
                raise UsageError(
                    f"{source} has the key `{key.value}` twice, on lines {lines[name]} and "
                    f"{line}. Merge the two, or remove one."
                )
            lines[name] = line
        if (path in (".model", ".optimizer") or key.value == "class_path") and not value.value:
            raise UsageError(f"{source}, line {line}, leaves `{key.value}` empty. Name a class.")
        if key.value != "<<":
            _check_keys(value, source, lines, path)


class _Dumper(yaml.SafeDumper):
    """Quotes all but plain words: PyYAML writes the text `1e3` bare, and we read it as a number."""

    def represent_text(self, text: str) -> yaml.Node:
        plain = re.fullmatch(r"[A-Za-z_/][\w./-]*", text)
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def as_yaml(settings: Settings, inline: bool = False) -> str:
    """Text from which `parse_config` gets exactly these settings."""
    return yaml.dump(
        settings, Dumper=_Dumper, default_flow_style=inline, sort_keys=False, allow_unicode=True
    )
