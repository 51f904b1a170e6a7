"""Printing, exporting, predicting, plotting and pickling fits."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks.million import decay
from numpy.testing import assert_allclose

from torchode import fit

T = np.linspace(0, 5, 20)
BOUNDS = [(0, 10), (0.1, 8), (0.45, 5)]
LABELS = ["$\\bad{$", "<b>&", "noisy", "low", "blank"]
Y = decay(T, 3, 1.2, 0.5) + np.random.default_rng(0).normal(0, 0.01, (5, 20)) * [
    [1],
    [1],
    [9],
    [1],
    [1],
]
Y[3] -= 0.2
Y[4] = np.nan


@pytest.fixture(scope="module")
def fits():
    return fit(decay, T, pd.DataFrame(Y, LABELS), BOUNDS, seed=0)


def test_the_table_is_short_and_counts_marks_and_failures(fits):
    title, _, _, _, offset, empty = repr(fits).splitlines()
    assert title == "Fits of 5 curves, squared loss, seed 0: 4 succeeded"
    assert offset.split()[-2:] == [str(int(fits.at_bound.sum())), "0"]
    assert empty.startswith("  1 empty")


def test_the_frame_has_the_labels_of_the_input(fits):
    frame = fits.to_frame()
    assert frame.index.tolist() == LABELS
    assert frame.loc["noisy", "rate_error"] == fits.errors[2, 1]
    assert frame.loc["low", "at_bound"] == "offset"
    assert frame.loc["blank", ["success", "reason"]].tolist() == [False, "empty"]


def test_the_frame_of_a_stack_has_an_index_for_each_axis_and_parameters_keep_their_names():
    stack = fit(lambda t, cost, k, c: decay(t, cost, k, c), T, Y[:4].reshape(2, 2, 20), BOUNDS)
    assert stack.to_frame().loc[(1, 0), "cost"] == stack["cost"][1, 0]
    assert stack.to_frame().loc[(1, 0), "cost_"] == stack.cost[1, 0]


def test_predictions_at_a_shared_x_and_at_one_for_each_curve(fits):
    columns, own = fits.params.numpy().T[..., None], np.arange(15.0).reshape(5, 3)
    assert_allclose(fits.predict([0, 7]), decay(np.array([0, 7]), *columns))
    assert_allclose(fits.predict(2.5), decay(2.5, *columns))
    assert_allclose(fits.predict(own), decay(own, *columns))


def test_an_unknown_name_gets_the_nearest(fits):
    with pytest.raises(KeyError, match="did you mean 'rate'"):
        fits["rat"]


def test_the_plot_shows_the_worst_first_and_labels_stay_text(fits, tmp_path):
    figure = fits.plot(tmp_path / "fits.svg")
    titles = [ax.get_title() for ax in figure.axes]
    assert set(titles[:2]) == {"noisy", "low"}
    assert titles[-1] == "blank (empty)"
    assert all(
        text in (tmp_path / "fits.svg").read_text() for text in ("$\\bad{$", "&lt;b&gt;&amp;")
    )
    (ax,) = fits.plot(tmp_path / "one.png", curves=["noisy"]).axes
    assert_allclose(ax.lines[0].get_ydata(), Y[2])
    assert_allclose(
        ax.lines[1].get_ydata(), decay(ax.lines[1].get_xdata(), *fits.params[2].numpy())
    )
    with pytest.raises(ValueError, match="no curve 'other'"):
        fits.plot(curves=["other"])


@pytest.mark.filterwarnings("ignore:the model is called")
def test_a_model_that_depends_on_all_of_x_is_drawn_only_at_the_data(tmp_path):
    summed = fit(lambda t, a, k: a * np.cumsum(np.exp(-k * t)), T, Y[0].cumsum(), BOUNDS[:2])
    (ax,) = summed.plot(tmp_path / "one.svg").axes
    assert_allclose(ax.lines[1].get_ydata(), summed.predict())


@pytest.mark.parametrize("with_cloudpickle", [True, False])
def test_fits_pickle_even_if_their_model_cannot(with_cloudpickle, monkeypatch):
    fits = fit(lambda t, *p: decay(t, *p), T, Y[:2], BOUNDS)
    if not with_cloudpickle:
        monkeypatch.setitem(sys.modules, "cloudpickle", None)
    again = pickle.loads(pickle.dumps(fits))
    assert again.to_frame().equals(fits.to_frame())
    if with_cloudpickle:
        assert torch.equal(again.predict(), fits.predict())
    else:
        with pytest.raises(ValueError, match="could not be pickled"):
            again.predict()


def test_fits_that_an_earlier_release_pickled_open_whole(tmp_path):
    fits = pickle.loads(Path(__file__).with_name("pickles").joinpath("2b70990.pickle").read_bytes())
    assert fits.reason.tolist() == ["agreed", "agreed", "empty"]
    assert fits.params[0].tolist() == [3.0015462362630214, 1.1948578611625111, 0.4980163467327384]
    assert fits.errors[1].tolist() == [0.11186075839329611, 0.12351684765517923, np.inf]
    assert fits.to_frame().at_bound.tolist() == ["", "offset", ""]
    assert "2 succeeded" in repr(fits)
    assert_allclose(fits.predict([1, 2])[0], decay(np.array([1, 2]), *fits.params[0].numpy()))
    again = fit(decay, np.linspace(0, 5, 12), fits._data.y, BOUNDS, seed=0)
    assert_allclose(fits.band([1, 2])[1][0], again.band([1, 2])[1][0], rtol=1e-6)
    assert len(fits.plot(tmp_path / "old.svg").axes) == 3
