"""The official data files, and the values that the official programs give."""

import shutil

import numpy as np
import pytest
import torch

from torchode import functions


@pytest.mark.parametrize("number", range(1, 26))
def test_cec2005_matches_the_official_vectors(reference_data, number):
    folder = reference_data / "cec2005"
    text = (folder / "verify" / f"test_data_func{number}.txt").read_text()
    points, values = np.split(np.array(text.split(), dtype=float), [500])
    problem = functions.get(f"cec2005/f{number}", 50, noise=False, data_dir=folder)
    assert problem(points.reshape(10, 50)).numpy() == pytest.approx(values, rel=1e-10)
    assert problem.instance == "official"


@pytest.mark.parametrize("dim", [2, 10, 100, 1000])
def test_doubledip_matches_the_official_jar(reference_data, dim):
    table = np.loadtxt(reference_data / "cec2008" / "verify" / f"f7_D{dim}.txt")
    problem = functions.get("cec2008/f7", dim)
    assert problem(table[:, :dim]).numpy() == pytest.approx(table[:, dim], rel=0, abs=1e-8)


def test_doubledip_keeps_the_sign_in_its_twist():
    assert functions.get("cec2008/f7")([-0.3] * 100) == pytest.approx(-667.2749910172503, abs=1e-9)


@pytest.mark.parametrize(
    ("suite", "dim"),
    [("cec2005", 2), ("cec2005", 10), ("cec2005", 30), ("cec2008", 1000), ("sade2009", 10)],
)
def test_official_instances_have_their_minimum_at_xmin(reference_data, suite, dim):
    for problem in functions.suite(suite, dim, data_dir=reference_data):
        assert problem(problem.xmin) == pytest.approx(problem.fmin, abs=1e-10), problem


@pytest.mark.parametrize(
    ("number", "name", "bias"),
    [
        (1, "sphere", -450),
        (2, "schwefel-2.21", -450),
        (3, "rosenbrock", 390),
        (4, "rastrigin", -330),
        (5, "griewank", -180),
        (6, "ackley", -140),
    ],
)
def test_cec2008_moves_the_plain_functions_to_the_official_shifts(
    reference_data, number, name, bias
):
    folder = reference_data / "cec2008"
    shift = np.loadtxt(folder / f"{name.partition('-')[0]}_shift_func_data.txt")[:100]
    plain = functions.get(name, 100)
    x = np.random.default_rng(0).uniform(-5, 5, (4, 100))
    values = functions.get(f"cec2008/f{number}", data_dir=folder)(x)
    torch.testing.assert_close(values, plain(x - shift + plain.xmin.numpy()) + bias)


def test_the_sade_suite_reads_its_own_matrices(reference_data):
    folder = reference_data / "sade2009"
    shift = np.loadtxt(folder / "ackley_func_data.txt")[:10]
    expected = functions.get("ackley", 10)(-shift @ np.loadtxt(folder / "ackley_M_D10.txt"))
    value = functions.get("sade2009/f6", data_dir=reference_data)(np.zeros(10))
    torch.testing.assert_close(value, expected)
    with pytest.raises(ValueError, match="another suite"):
        functions.get("sade2009/f6", data_dir=reference_data / "cec2005")


def test_code2014_takes_official_shifts_and_generates_its_rotations(reference_data):
    problem = functions.get("code2014/f12", data_dir=reference_data)
    shift = np.loadtxt(reference_data / "cec2005" / "weierstrass_data.txt")
    assert problem.xmin.tolist() == shift.tolist()
    assert problem.instance == "generated"


def test_the_matlab_files_of_cec2008_serve_as_well(reference_data, tmp_path):
    shutil.copy(reference_data / "cec2008" / "sphere_shift_func_data.mat", tmp_path)
    from_matlab = functions.get("cec2008/f1", data_dir=tmp_path)
    assert torch.equal(from_matlab.xmin, functions.get("cec2008/f1", data_dir=reference_data).xmin)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"1 2", "reaches only dim=2"),
        (b"1 two 3", "not a table"),
        (b"1 2 3\n4", "not a table"),
        (b"1 nan 3", "finite"),
        (b"", "not a table"),
        (b"\xff\xfe\x00", "not a table"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, content, complaint):
    (tmp_path / "sphere_func_data.txt").write_bytes(content)
    with pytest.raises(ValueError, match=f"sphere_func_data.txt.*{complaint}"):
        functions.get("cec2005/f1", 3, data_dir=tmp_path)


def test_missing_official_data_is_never_replaced_in_silence(tmp_path):
    with pytest.raises(FileNotFoundError, match="is not a folder"):
        functions.get("cec2005/f1", data_dir=tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match=r"sphere_func_data\.txt"):
        functions.get("cec2005/f1", data_dir=tmp_path)
    np.savetxt(tmp_path / "rastrigin_func_data.txt", np.ones((1, 100)))
    with pytest.raises(ValueError, match=r"only for dim in \(2, 10, 30, 50\)"):
        functions.get("cec2005/f10", 100, data_dir=tmp_path)
