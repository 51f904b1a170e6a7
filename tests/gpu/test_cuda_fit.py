"""The compiled descents of `fit`, without a GPU: Inductor writes CUDA kernels, Triton runs them."""

from functools import partial

import numpy as np
import pytest
import torch
from benchmarks.curves import BOUNDS, TIMES, make_curves, torch_sinusoid

from torchode import fit

pytestmark = pytest.mark.slow
pytest.importorskip("triton")
from rehearsal import fits, searches  # noqa: E402


def test_compiled_descents_agree_with_eager_serve_any_number_of_curves_and_build(tmp_path):
    y = make_curves(40, seed=2)[1][[1, 2]]
    y[0, 5:9] = np.nan
    batches = y, np.tile(y, (3, 1))
    calls = [partial(fit, torch_sinusoid, TIMES, one, BOUNDS, seed=0) for one in batches]
    with searches.own_process() as process:
        few, many = process.submit(fits.counted, calls, True, tmp_path).result()

    eager = calls[1](compile=False)
    assert list(many.fits.reason) == list(eager.reason) == ["agreed"] * 6
    torch.testing.assert_close(many.fits.cost, eager.cost, rtol=1e-9, atol=0)
    torch.testing.assert_close(many.fits.params, eager.params, rtol=0, atol=1e-6)
    torch.testing.assert_close(many.fits.errors, eager.errors, rtol=1e-4, atol=0)

    assert many.kernels == few.kernels
    assert many.step.launches == few.step.launches <= 40
    assert many.step.reads == 0
    # The call that compiles counts a launch or two fewer.
    assert many.whole.launches == pytest.approx(few.whole.launches, abs=4)
    assert many.whole.reads == few.whole.reads

    with searches.own_process(interpret=False) as process:
        sizes = process.submit(searches.built, tmp_path, 80).result()
    assert len(sizes) >= 10
    assert min(sizes) > 1000
