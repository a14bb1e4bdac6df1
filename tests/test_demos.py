"""Each demo on two ranks, with the numbers that it reports."""

import json

import pytest
from pytest import approx
from support import REPOSITORY, run_python

pytestmark = pytest.mark.mpirun


@pytest.fixture
def demo(tmp_path):
    """A function that runs a demo by its name, and returns the numbers that it has written."""

    def run(name, *flags):
        script = REPOSITORY / "demos" / f"{name}.py"
        done = run_python(script, "--output", tmp_path, *flags, ranks=2)
        assert done.returncode == 0, done.stderr
        assert list(tmp_path.rglob("*.png"))
        return json.loads((tmp_path / "numbers.json").read_text())

    return run


def test_skt_turing(demo):
    """The masses are those of a cosine spectral method (docs/validation.md).

    The number of steps follows from the paper's rule of growth, and is listed there too.
    """
    numbers = demo("skt_turing")
    assert numbers["masses"] == approx([1.70288, 0.82831], abs=1e-3)
    assert numbers["steps"] == 97


@pytest.mark.long
def test_porous_medium_convergence(demo):
    """The errors are those of a separate implementation of the scheme (docs/validation.md)."""
    numbers = demo("porous_medium_convergence", "--small")
    for degree, l2, gradient in [
        ("p1", [4.085e-5, 1.020e-5], [1.332e-3, 6.690e-4]),
        ("p2", [3.498e-5, 4.369e-6], [1.311e-4, 3.285e-5]),
        ("p3", [1.391e-4, 8.648e-6], [9.747e-5, 8.428e-6]),
    ]:
        assert numbers[degree]["l2_rho"] == approx(l2, rel=1e-3)
        assert numbers[degree]["gradient_rho"] == approx(gradient, rel=1e-3)


def test_skt_convergence(demo):
    """The errors are those of a separate implementation of the scheme (docs/validation.md)."""
    numbers = demo("skt_convergence", "--small")
    assert numbers["p1"]["l2_rho1"] == approx([1.397e-2, 3.948e-3, 1.011e-3], rel=1e-3)
    assert numbers["p1"]["gradient_rho1"] == approx([1.748e-1, 8.817e-2, 4.318e-2], rel=1e-3)
    assert numbers["p2"]["l2_rho1"] == approx([1.730e-3, 2.130e-4], rel=1e-3)
    assert numbers["p2"]["gradient_rho1"] == approx([4.287e-2, 1.064e-2], rel=1e-3)


@pytest.mark.long
def test_waiting_time(demo):
    """The values are those of a separate implementation of the scheme (docs/validation.md)."""
    numbers = demo("waiting_time")
    for epsilon, edge, mass in [
        ("1e-04", [1.2e-3, 2.8e-3, 0.0194, 0.1022], 2.7e-4),
        ("1e-06", [1.1e-4, 3.2e-4, 0.0201, 0.1028], 4.0e-6),
        ("1e-08", [1.1e-5, 5.6e-5, 0.0201, 0.1028], 5.4e-8),
    ]:
        assert numbers[epsilon]["edge"] == approx(edge, rel=0.1)
        assert numbers[epsilon]["mass_change"] == approx(mass, rel=0.1)
        assert numbers[epsilon]["unexplained_mass"] < 2e-9
        assert numbers[epsilon]["largest_entropy_change"] < 0


@pytest.mark.long
def test_newton_studies(demo):
    numbers = demo("newton_studies", "--small")
    smooth, vacuum = numbers["smooth"], numbers["vacuum"]
    assert smooth["1e-06"]["condition"] == approx(smooth["1e-04"]["condition"], rel=0.1)
    assert vacuum["1e-06"]["condition"] > 10 * vacuum["1e-02"]["condition"]
    assert vacuum["1e-06"]["max_w"] > vacuum["1e-02"]["max_w"] + 4


@pytest.mark.long
def test_mixture(demo):
    """Each fluid starts by filling a disc of radius 0.2, so its mass is 0.04 π."""
    numbers = demo("mixture", "--small")
    assert numbers["masses"] == approx([0.04 * 3.14159] * 3, rel=2e-3)
    assert numbers["mass_drift"] < 1e-9
    assert numbers["smallest_fraction"] >= 0
    assert numbers["largest_entropy_change"] < 0


@pytest.mark.long
def test_tumor_growth(demo):
    numbers = demo("tumor_growth", "--small")
    before, after = numbers["tumour_mass"]
    assert after - before == approx(numbers["produced"], abs=1e-8)
    assert after > 3 * before
    assert 0 <= numbers["tumour_range"][0] < numbers["tumour_range"][1] < 1
    assert numbers["densest_matrix"] > 0.2


@pytest.mark.long
def test_barenblatt_3d(demo):
    """The error is a record of this solver's result, to notice changes."""
    numbers = demo("barenblatt_3d", "--small")
    assert numbers["error"] == approx(5.1e-3, rel=0.1)
    assert numbers["mass"][1] == approx(numbers["mass"][0], abs=1e-10)
    assert numbers["smallest_density"] >= 0


@pytest.mark.long
def test_charged_pore(demo):
    numbers = demo("charged_pore", "--small")
    entering, leaving = numbers["current_in_and_out"]
    assert entering == approx(leaving, rel=1e-8)
    assert entering > 8  # That of the same pore without a charge: 2 ions × area 16 × field 2/8.
    # Without a charge the share would be a half. These limits have no reference.
    assert 0.6 < numbers["share_of_cations"] < 0.7


@pytest.mark.long
def test_tissue_invasion(demo):
    """Finite volumes on the image's pixels give 0.2785. This mesh is coarse."""
    assert demo("tissue_invasion", "--small")["tumour_mass"][1] == approx(0.2785, rel=0.05)


@pytest.mark.long
def test_sphere_spots(demo):
    """Spherical harmonics give 19.70956. This mesh is coarse."""
    assert demo("sphere_spots", "--small")["square"] == approx(19.70956, rel=2e-3)
