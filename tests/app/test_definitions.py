"""[definitions]: formulas that have a name."""

import numpy as np
import pytest
from support import case_of

import ldg_dolfinx as ldg


@pytest.mark.parallel
def test_definitions_stand_for_their_text(folder):
    def run(loss, **tables):
        return case_of(
            folder,
            {"reaction": f"-{loss}"},
            parameters={"k": 2},
            initial={"c": "1 + x"},
            boundary=[{"on": "left", "flux": {"c": loss}}],
            variable=[{"name": "lost", "initial": 0, "rate": f"integral({loss})"}],
            time={"end": 0.1},
            output={"integrals": {"rate": loss}},
            **tables,
        ).run()

    written_out = run("(k*(1 + t)*c/(1 + c + lost))")
    # A definition may use one that comes after it.
    named = run("loss", definitions={"loss": "rate*c/(1 + c + lost)", "rate": "k*(1 + t)"})
    np.testing.assert_allclose(named.integrals["rate"], written_out.integrals["rate"], rtol=1e-9)
    assert named.variables["lost"][-1] == pytest.approx(written_out.variables["lost"][-1])


def test_a_chain_of_definitions_is_translated_once_each(folder):
    chain = {f"a{k + 1}": f"(a{k} + a{k})/2" for k in range(40)}
    case = case_of(folder, definitions={"a0": 3} | chain, initial={"c": "a40"}, time={"end": 0.1})
    assert case.run().history["mass_c"][-1] == pytest.approx(3)


def test_fit_follows_a_parameter_through_the_definition_of_a_shape(folder):
    case = case_of(
        folder,
        mesh={"keep": "inside"},
        parameters={"length": 0.5},
        definitions={"inside": "x < length"},
        time={"end": 0.1},
        output={"integrals": {"mass": "c"}},
    )
    assert case.fit({"mass": [0.6, 0.6]}, ["length"]).values["length"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("definitions", "initial", "message"),
    [
        ({"a": "b + 1", "b": "2*a"}, 1, "depends on itself: . uses . uses"),
        ({"a": "a"}, 1, r"definitions\.a: It depends on itself: a uses a"),
        ({"unused": "rat*c"}, 1, r"definitions\.unused: The name 'rat' is not known.*'rate'"),
        ({"a": "2*c"}, "a", r"initial\.c: In 'a': In '2\*c': the name 'c' is not known here"),
        ({"rate": "1"}, 1, "taken by a parameter"),
        ({"c": "1"}, 1, "'c' is taken by a parameter, a definition"),
        ({"exp": "1"}, 1, "reserved"),
        ({"a": "__import__('os')"}, 1, "not known"),
    ],
)
def test_bad_definitions_are_refused(folder, definitions, initial, message):
    with pytest.raises(ldg.InputError, match=message):
        case_of(
            folder,
            parameters={"rate": 1},
            definitions=definitions,
            initial={"c": initial},
            time={"end": 1},
        )
