import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_ext.calculus.spectrum import Spectrum, eigh, equilibrate, scaled


def with_eigenvalues(values):
    q = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    matrix = q * torch.tensor(values, dtype=torch.float64) @ q.T
    return (matrix + matrix.T) / 2


@given(
    st.lists(
        st.tuples(st.sampled_from([-2, -1, 1, 3]), st.integers(-40, 40)), min_size=1, max_size=6
    )
)
def test_signs_and_solutions_do_not_depend_on_units(pairs):
    values, exponents = zip(*pairs, strict=True)
    units = 10.0 ** torch.tensor(exponents, dtype=torch.float64)
    matrix, x = with_eigenvalues(values), torch.randn_like(units)
    spectrum = Spectrum.of(scaled(matrix, units))
    assert spectrum.negative.sum() == sum(value < 0 for value in values)
    assert spectrum.positive.sum() == sum(value > 0 for value in values)
    torch.testing.assert_close(spectrum.solve(units * (matrix @ x)) * units, x)


def test_a_null_axis_is_found_and_left_out_of_a_solution(device):
    matrix = torch.tensor([[1.0, 1e3, 0], [1e3, 1e6, 0], [0, 0, -4]], device=device)
    spectrum = Spectrum.of(matrix)
    assert spectrum.null.tolist() == [False, True, False]
    assert spectrum.solve(matrix.new_tensor([2, 2e3, 4])).tolist() == pytest.approx([1, 1e-3, -1])


def test_a_zero_diagonal_is_equilibrated():
    matrix = torch.tensor([[0, 1e-20, 0], [1e-20, 0, 0], [0, 0, 0]])
    assert scaled(matrix, equilibrate(matrix)).amax(1).tolist() == pytest.approx([1, 1, 0])


def test_variables_that_are_not_free_take_no_part():
    matrix = torch.tensor([[2.0, math.nan, 1], [math.nan, -5, 7], [1, 7, 2]])
    spectrum = Spectrum.of(matrix, free=torch.tensor([True, False, True]))
    assert spectrum.positive.all()
    assert spectrum.solve(torch.tensor([3.0, 9, 3])).tolist() == pytest.approx([1, 0, 1])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_matrix_that_is_not_finite_spoils_no_other(bad):
    spectrum = Spectrum.of(torch.tensor([[[1, bad], [bad, 1]], [[4, 0], [0, 1]]]))
    assert spectrum.positive.tolist() == [[False, False], [True, True]]
    assert spectrum.curvatures[0].isnan().all()


def test_a_large_batch_goes_in_chunks_and_to_the_host_if_the_device_has_no_eigh(
    monkeypatch, device
):
    real = torch.linalg.eigh

    def limited(matrices):
        assert matrices.shape[:-2].numel() <= 16_384
        if not matrices.is_cpu:
            raise NotImplementedError
        return real(matrices)

    monkeypatch.setattr(torch.linalg, "eigh", limited)
    diagonals = torch.rand(3, 6000, 2).to(device)
    values, vectors = eigh(diagonals.diag_embed())
    assert values.device == vectors.device == diagonals.device
    torch.testing.assert_close(vectors * values[..., None, :] @ vectors.mT, diagonals.diag_embed())
