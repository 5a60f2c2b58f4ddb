"""Write this folder's pages from the docstrings, with griffe2md. `--check` only compares."""

import re
import sys
from pathlib import Path

import griffe
from griffe2md import render_object_docs

FOLDER = Path(__file__).parent
MODULES = ["calculus", "problems", "plots", "lightning"]
OPTIMIZER_METHODS = ["step", "eval", "train", "observe", "attach"]  # the rest are torch's
STYLE = {
    "show_root_full_path": False,
    "show_root_members_full_path": False,
    "show_object_full_path": False,
    "show_if_no_docstring": False,
    "show_bases": False,
    "summary": False,
    "members_order": "source",
    "line_length": 100,
}


def page_of(member: griffe.Alias | griffe.Object) -> str:
    if member.canonical_path.startswith("torchopt_ext.optim."):
        return "optimizers"
    return "results" if member.is_class else "solvers"


def entry(member: griffe.Alias | griffe.Object) -> str:
    if page_of(member) == "optimizers":
        methods = [name for name in OPTIMIZER_METHODS if name in member.all_members]
        text = render_object_docs(member, STYLE | {"members": methods})
    else:
        text = render_object_docs(member, STYLE | {"filters": ["!^_", "!^on_"]})
    text = re.sub(r"\[([\w*]+)\]\(#[\w.]+\)", r"\1", text)  # these anchors exist only on a site
    text = re.sub(r" \(<code>(.*?)</code>\)", r" (`\1`)", text)
    example = r'<details class="example".*?</summary>\s*(.*?)\s*</details>'
    text = re.sub(example, r"**Example:**\n\n```pycon\n\1\n```", text, flags=re.DOTALL)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def undescribed(member: griffe.Alias | griffe.Object) -> list[str]:
    """The arguments that the docstring of a function or class leaves out."""
    if member.is_attribute:
        return []
    sections = member.docstring.parsed if member.docstring else []
    listed = [s.value for s in sections if s.kind.value in ("parameters", "attributes")]
    described = {name.strip("* ") for items in listed for i in items for name in i.name.split(",")}
    names = [parameter.name for parameter in member.parameters if parameter.name != "self"]
    if "dataclass" in member.labels:  # a base class describes the fields that it passes on
        names = [name for name in names if name in member.members]
    missing = [name for name in names if name not in described]
    return [f"{member.name}({', '.join(missing)})"] if missing else []


def pages() -> dict[str, list[griffe.Alias | griffe.Object]]:
    package = griffe.load(
        "torchopt_ext",
        search_paths=[FOLDER.parents[1]],
        docstring_parser="google",
        docstring_options={"warnings": False, "returns_multiple_items": False},
        resolve_aliases=True,
        resolve_external=False,
    )
    found: dict[str, list[griffe.Alias | griffe.Object]] = {}
    for name in sorted(set(map(str, package.exports)) - set(MODULES), key=str.lower):
        member = package[name]
        # `minimize` names both a module and its function.
        member = member[name] if member.is_module else member
        found.setdefault(page_of(member), []).append(member)
    for module in MODULES:
        found[module] = [package[module][str(name)] for name in package[module].exports]
    return found


def main() -> None:
    faults = []
    for name, members in pages().items():
        home = f"torchopt_ext.{name}" if name in MODULES else "torchopt_ext"
        links = ", ".join(f"[`{m.name}`](#{m.name.lower()})" for m in members)
        head = [f"# Reference: {name}", "<!-- Generated from the docstrings by `make docs`. -->"]
        text = "\n\n".join([*head, f"From `{home}`: {links}.", *map(entry, members)]) + "\n"
        file = FOLDER / f"{name}.md"
        if "--check" not in sys.argv:
            file.write_text(text, encoding="utf-8")
        elif not file.exists() or file.read_text(encoding="utf-8") != text:
            faults.append(f"docs/reference/{file.name} is out of date. Run `make docs`.")
        missing = (found for member in members for found in undescribed(member))
        faults += [f"Describe these arguments in the docstring: {found}" for found in missing]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
