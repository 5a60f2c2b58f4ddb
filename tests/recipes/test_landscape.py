from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

from torchopt_ext.recipes.__main__ import main


@pytest.mark.slow
def test_each_picture_gets_its_own_folder(capsys):
    for version in range(2):
        main(["landscape", "rosenbrock", "--max_iter", "5"])
        path = Path(f"runs/landscape/version_{version}/rosenbrock.png")
        assert str(path) in capsys.readouterr().out
        assert imread(path).std() > 0.05


def test_the_options_reach_the_methods():
    options = "--methods cg bfgs --line_search exact --tolerance_grad 1e-4 --out a.svg"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        main(["landscape", "narrow_bowl", *options.split()])
    assert "Conjugate gradients: 2 steps" in Path("a.svg").read_text()
    assert "BFGS: 2 steps" in Path("a.svg").read_text()
    assert "Newton" not in Path("a.svg").read_text()


def test_a_name_with_a_picture_suffix_is_a_file(refusal):
    main(["landscape", "Rosenbrock", "--max_iter", "2", "--methods", "GD", "--out", "pic.jpg"])
    assert Path("pic.jpg").read_bytes().startswith(b"\xff\xd8")
    assert "cannot write .bmp files" in refusal("landscape rosenbrock --out pic.bmp")
    assert list(Path().iterdir()) == [Path("pic.jpg")]


def test_a_problem_that_cannot_be_drawn_is_refused(refusal):
    assert "Did you mean rosenbrock?" in refusal("landscape rosenbrok")
    assert "no two-variable problem 'quadratic'" in refusal("landscape quadratic")
    assert not Path("runs").exists()
