"""Each example of docs/trainers.md runs by itself."""

import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs/trainers.md").read_text()
EXAMPLES = dict(re.findall(r"^## (.*?)\n.*?^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))


def test_every_example_has_a_section_of_its_own():
    assert len(EXAMPLES) == PAGE.count("```python") == 5


@pytest.mark.parametrize("library", EXAMPLES)
def test_the_example_runs(library):
    for name in re.findall(r"^(?:from|import) (\w+)", EXAMPLES[library], re.MULTILINE):
        pytest.importorskip(name)
    exec(compile(EXAMPLES[library], library, "exec"), {"__name__": "example"})
