"""SBML models against closed forms and SciPy."""

import gzip
import math
import pickle
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spidec_jax as sp
from benchmarks.write_sbml import write_network, write_sbml
from spidec_jax._jaxpr.traced import Traced

ENZYME = Path(__file__).parents[2] / "docs/examples/enzyme.xml"
TS = np.array([0, 0.5, 2, 5.0])


@pytest.fixture
def read(tmp_path):
    def read(signed=(), **parts):
        return sp.read_sbml(write_sbml(tmp_path / "m.xml", **parts), signed=signed)

    return read


def close(actual, expected, rtol=1e-5):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-12)


def enzyme(kcat=1.0, substrate=5.0):
    def f(t, y):
        binding, turnover = 2 * y[0] * y[1] - 4 * y[2], kcat * y[2]
        return [-binding, turnover - binding, binding - turnover, turnover]

    start = [substrate, 0.5, 0, 0]
    return solve_ivp(f, (0, 5), start, "DOP853", TS, rtol=1e-12, atol=1e-14).y


@pytest.mark.main_path
def test_a_model_matches_scipy_and_is_read_by_any_id():
    out = sp.read_sbml(ENZYME).simulate(TS, {"kcat": 2, "S": 3.0})
    exact = enzyme(2, 3)
    close(out["P"], exact[3])
    close(out.concentration("P"), exact[3])
    close(out.amount("P"), 2 * exact[3])
    close(out["turnover"], 2 * 2 * exact[2])
    close(out["kcat"], [2] * 4)
    close(out.ts, TS)


def test_the_model_starts_at_zero_whatever_the_first_time():
    close(sp.read_sbml(ENZYME).simulate(TS[2:])["P"], enzyme()[3, 2:])


def test_jit_vmap_and_grad():
    model, rates = sp.read_sbml(ENZYME), jnp.array([0.5, 2.0])

    def product(kcat):
        return model.simulate(TS, {"kcat": kcat})["P"][-1]

    slopes = [(enzyme(k + 1e-5) - enzyme(k - 1e-5))[3, -1] / 2e-5 for k in (0.5, 2.0)]
    close(jax.jit(jax.vmap(jax.grad(product)))(rates), slopes, 1e-4)
    batch = jax.vmap(lambda k: model.simulate(TS, {"kcat": k}))(rates)
    close(batch.amount("P"), [2 * enzyme(k)[3] for k in (0.5, 2.0)])


def test_f_and_y0_serve_the_other_entry_points():
    model, params = sp.read_sbml(ENZYME), {"kcat": 2.0}
    rates = {"kcat": jnp.array([0.5, 2.0])}
    batch = sp.solve_batch(model.f, model.y0(), TS, rates, in_axes=(None, 0))
    close(batch.ys[1].T, enzyme(2))
    control = diffrax.PIDController(1e-9, 1e-12)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(model.f),
        diffrax.Tsit5(),
        0,
        5,
        None,
        model.y0(),
        params,
        stepsize_controller=control,
    )
    close(solution.ys[0], enzyme(2)[:, -1])


def test_a_fit_of_a_model_finds_the_truth_and_can_be_stored():
    model, exact = sp.read_sbml(ENZYME), enzyme(2, 3)
    observed = {"P": exact[3], "S": exact[0]}
    data = sp.Experiment(TS, observed, model.y0, observe=model.observe("S", "P"))
    result = sp.fit(model.f, data, {"kcat": 1.0, "S": 5.0}, scale=0.1)
    close(list(result.params.values()), [2, 3])
    stored = pickle.loads(pickle.dumps(result))._problem
    close(stored.f(0.0, exact[:, 1], {}), model.f(0.0, exact[:, 1], {}))


def test_a_stored_fit_of_format_2_opens_with_its_model_and_events():
    """Its model decays at the fitted k from 2, and is refilled to 2 at 1."""
    result = pickle.loads((Path(__file__).parent / "format_2_sbml.pickle").read_bytes())
    close(result.params["k"], 0.5)
    close(result.predict([1, 2]), [2 * math.exp(-0.5), 4 / math.e])


def test_amounts_and_concentrations_in_compartments_that_grow(read):
    """A is diluted, N is an amount, B is a boundary, and R has its own rate rule."""
    model = read(
        compartments={"cell": 2.0, "medium": 5.0},
        species={
            "A": {"InitialAmount": 6.0},
            "N": {
                "InitialConcentration": 1.0,
                "HasOnlySubstanceUnits": True,
                "Compartment": "medium",
                "ConversionFactor": "yield_",
            },
            "B": {"InitialConcentration": 4.0, "BoundaryCondition": True},
            "R": 1.0,
        },
        parameters={"yield_": 3.0, "k": 100.0, "x": 1.0, "slope": None},
        functions={"first_order": "lambda(A, k, k * A)"},
        reactions={"A + B -> 2 N": ("cell * first_order(k, A)", {"k": 0.5})},
        rates={"cell": "1", "R": "-R", "x": "-1"},
        rules={"slope": "rateOf(A)"},
    )
    out, size, amount = model.simulate(TS), 2 + TS, 6 * np.exp(-0.5 * TS)
    close(out.amount("A"), amount)
    close(out["A"], amount / size)
    close(out["slope"], -amount / size * (0.5 + 1 / size))
    close(out["N"], 5 + 3 * 2 * (6 - amount))
    close(out.concentration("N"), out["N"] / 5)
    close(out["B"], 8 / size)
    close(out["R"], np.exp(-TS))
    close(out["x"], 1 - TS)
    close(model.simulate(TS, {"r0.k": 1.0}).amount("A"), 6 * np.exp(-TS))


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_each_level_means_the_same(read, level):
    model = read(
        species={"A": 3.0, "B": 0.0},
        reactions={"A -> 2 B": ("k * A", {"k": 0.5})},
        level=level,
    )
    close(model.simulate(TS)["B"], 6 * (1 - np.exp(-0.5 * TS)))


def test_initial_assignments_follow_the_parameters_unless_they_are_set(read):
    model = read(
        species={"A": 1.0, "B": 0.0},
        parameters={"total": 4.0, "k": None, "half": None},
        initial={"A": "half", "k": "A / 4"},
        rules={"half": "total / 2"},
        reactions={"A -> 2 B": "k * A"},
    )
    assert model.parameters == {"B": 0, "cell": 1, "total": 4}
    close(model.simulate(TS)["A"], 2 * np.exp(-0.5 * TS))
    close(model.simulate(TS, model.parameters | {"total": 8})["A"], 4 * np.exp(-TS))
    close(model.simulate(TS, {"A": 8})["A"], 8 * np.exp(-2 * TS))
    close(model.f(0.0, model.y0({"total": 8}), {"total": 8}), [-4, 8])


FORMULAS = {
    "log(2, 8) + log10(100) + ln(exponentiale)": 6,
    "root(3, 27) + sqrt(x + 2) + (-x)^3 + x^-1": 3 + 2 - 8 + 0.5,
    "quotient(-7, x) + rem(-7, x) + floor(-1.5) + ceil(-1.5)": -3 - 1 - 2 - 1,
    "factorial(x + 2) + abs(-x) + max(1, x, 0) + min(3, x)": 30,
    "sec(x) + csc(x) + cot(x)": 1 / math.cos(2) + 1 / math.sin(2) + 1 / math.tan(2),
    "sech(x) + arccoth(x) + arcsec(x)": 1 / math.cosh(2)
    + math.atanh(0.5)
    + math.acos(0.5),
    "piecewise(1, x < 1, 2, 1 < x <= 2, 3, x > 0, 4)": 2,
    "(x == 2) + xor(x > 1, x > 0, true) + implies(x > 3, false) + !(x != 2)": 4,
    "piecewise(5, x, 6) + avogadro / 1e23 + 1.1e-5": 5 + 6.02214179 + 1.1e-5,
    "piecewise(1, x > 3)": math.nan,
}


def test_the_functions_of_mathml(read):
    rules = {f"v{k}": text for k, text in enumerate(FORMULAS)}
    model = read(parameters={"x": 2.0} | dict.fromkeys(rules), rules=rules)
    values = model.observe(*rules)(0.0, model.y0(), None)
    close(list(values.values()), list(FORMULAS.values()), 1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas_match_python(read, seed):
    random, values = np.random.default_rng(seed), {"a": 0.7, "b": 1.9, "c": 3.1}

    def formula(depth):
        if not depth:
            return random.choice([*values, "2", "0.25"])
        shapes = [
            "({} + {})",
            "({} - {})",
            "({} * {})",
            "({} / exp(sin({})))",
            "max({}, -{})",
        ]
        return random.choice(shapes).format(formula(depth - 1), formula(depth - 1))

    text = formula(5)
    model = read(parameters=values | {"v": None}, rules={"v": text})
    close(
        model.observe("v")(0.0, model.y0(), None),
        eval(text, vars(math) | values),
        1e-12,
    )


def test_a_piece_that_is_not_chosen_leaves_the_gradient_finite(read):
    model = read(
        species={"A": 3.0, "B": 0.0},
        parameters={"v": None},
        reactions={"A -> 2 B": ("k * A", {"k": 0.5})},
        rules={"v": "piecewise(sqrt(B), B > 0, 0)"},
    )
    slope = jax.jacfwd(lambda k: model.simulate([0, 2], {"r0.k": k})["v"].sum())(0.5)
    close(slope, 12 / math.e / (2 * math.sqrt(6 - 6 / math.e)))


def test_species_are_positive_unless_they_are_signed(read):
    parts = {"species": {"A": 1.0}, "reactions": {"A -> ": "1"}}
    with pytest.raises(RuntimeError, match=r"drives y\['A'\] through zero.*signed="):
        read(**parts).simulate(TS)
    close(read(signed="A", **parts).simulate(TS)["A"], 1 - TS)
    model = read(**parts | {"species": {"A": -1.0}})
    close(model.simulate(TS, solver=sp.SPIDeC())["A"], -1 - TS)


def test_a_network_keeps_its_sparsity_and_its_program_does_not_grow(tmp_path):
    sizes = []
    for species in 60, 240:
        model = sp.read_sbml(write_network(tmp_path / "m.xml", species))
        traced = Traced.of(
            lambda t, y, model=model: [model.f(t, y)], 0.0, np.ones(species)
        )
        assert max(x.bit_count() for x in traced.sources()) <= 8
        sizes.append(len(traced.with_compact_form().compact.eqns))
    assert sizes[1] <= 1.2 * sizes[0]


def test_a_sum_of_thousands_of_terms(read):
    model = read(
        species={"A": 1.0}, reactions={"A ->" + " " * k: "A" for k in range(1500)}
    )
    close(model.f(0.0, np.ones(1)), [-1500])


def test_submodels_are_flattened(tmp_path):
    (tmp_path / "part.xml").write_text(
        write_sbml(tmp_path / "x.xml", species={"A": 3.0}, reactions={"A ->": "2 * A"})
        .read_text()
        .replace("<model>", '<model id="part">')
    )
    (tmp_path / "whole.xml").write_text(
        """<?xml version="1.0" encoding="UTF-8"?>
        <sbml xmlns="http://www.sbml.org/sbml/level3/version2/core"
          level="3" version="2"
          xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"
          comp:required="true"><model id="whole"><comp:listOfSubmodels>
          <comp:submodel comp:id="left" comp:modelRef="part"/>
          </comp:listOfSubmodels></model><comp:listOfExternalModelDefinitions>
          <comp:externalModelDefinition comp:id="part" comp:source="part.xml"/>
          </comp:listOfExternalModelDefinitions></sbml>"""
    )
    model = sp.read_sbml(tmp_path / "whole.xml")
    assert model.states == ("left__A",)
    close(model.f(0.0, model.y0()), [-6])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: ("m.xml", text.replace("\n", "\r\n").encode("utf-8-sig")),
        lambda text: ("m.xml.gz", gzip.compress(text.encode())),
        lambda text: ("modèle 1.sbml", text.encode()),
    ],
)
def test_a_file_as_it_may_be_saved(tmp_path, save):
    name, content = save(ENZYME.read_text())
    (tmp_path / name).write_bytes(content)
    assert sp.read_sbml(tmp_path / name)._dynamics == sp.read_sbml(ENZYME)._dynamics


def test_ids_may_be_pythons_words(read):
    names = {"lambda": 1.0, "__import__": 2.0, "t": 3.0, "jnp": 4.0, "v": None}
    model = read(parameters=names, rules={"v": "__import__ * t + jnp"})
    close(model.observe("v")(0.0, model.y0(), None), 10)


DECAY = {
    "species": {"A": 1.0},
    "parameters": {"k": 1.0},
    "reactions": {"A ->": "k * A"},
}
RULE = (
    '<listOfRules><algebraicRule><math xmlns="http://www.w3.org/1998/Math/MathML">'
    "<ci>k</ci></math></algebraicRule></listOfRules><listOfReactions>"
)
FBC = ' xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2"'
FBC += ' fbc:required="false"'


@pytest.mark.parametrize(
    ("parts", "edits", "message"),
    [
        (
            {"reactions": {"A ->": "delay(A, 1)"}},
            {},
            r"Delays .* reaction 'r0' \(line \d+",
        ),
        (
            {"events": [{"when": "time > 1", "then": {"A": "2"}, "delay": "1"}]},
            {},
            "Events with a delay .* 'e0'",
        ),
        ({"level": (3, 1)}, {'fast="false"': 'fast="true"'}, "Fast reactions .* 'r0'"),
        (
            {},
            {
                "<listOfReactions>": RULE,
                '1" constant="true"/>\n    </listOfP': '1" constant="false"/></listOfP',
            },
            "Algebraic rules",
        ),
        (
            {"level": (3, 1)},
            {' level="3"': FBC + ' level="3"', "<model>": '<model fbc:strict="false">'},
            "flux balance",
        ),
        ({"reactions": {"A ->": "k2 * A"}}, {}, r"not valid SBML:\nline \d+: .*'k2'"),
        ({}, {"</listOfSpecies>": ""}, r"not valid SBML:\nline \d+"),
        (
            {"events": [{"when": "A == 0.5", "then": {"A": "2"}}]},
            {},
            "e0 tests a changing value",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, parts, edits, message):
    path = write_sbml(tmp_path / "m.xml", **DECAY | parts)
    for old, new in edits.items():
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        sp.read_sbml(path)


def test_a_constraint_is_not_dropped_in_silence(tmp_path):
    path = write_sbml(tmp_path / "m.xml", **DECAY)
    constraint = RULE.replace("Rules", "Constraints").replace(
        "algebraicRule", "constraint"
    )
    path.write_text(path.read_text().replace("<listOfReactions>", constraint))
    with pytest.warns(UserWarning, match="constraint .* is not checked"):
        sp.read_sbml(path)


def test_bad_input_names_its_cause(read):
    model = sp.read_sbml(ENZYME)
    with pytest.raises(KeyError, match="no id 'Kcat'. Did you mean 'kcat'"):
        model.simulate(TS, {"Kcat": 1})
    with pytest.raises(ValueError, match="'turnover' cannot be set"):
        model.simulate(TS, {"turnover": 1})
    with pytest.raises(ValueError, match="one number.*vmap"):
        model.simulate(TS, {"kcat": np.ones(3)})
    with pytest.raises(ValueError, match="from 0 on"):
        model.simulate([-1, 1])
    with pytest.raises(KeyError, match="'kon' is not a species"):
        model.simulate(TS).amount("kon")
    with pytest.raises(ValueError, match="'k' has no value"):
        read(**DECAY | {"parameters": {"k": None}}).simulate(TS)
    with (
        jax.enable_x64(False),
        pytest.raises(ValueError, match="'k' is of size 1e-50.*float64"),
    ):
        read(**DECAY | {"parameters": {"k": 1e-50}}).simulate(TS)
    with jax.enable_x64(False), pytest.raises(ValueError, match="A term .* 1e-50"):
        tiny = {"species": {"A": 1e-15}, "reactions": {"A ->": "A * A * 1e-20 * 1e30"}}
        jax.jit(read(**tiny).simulate)(TS)
    with pytest.raises(FileNotFoundError):
        sp.read_sbml("no such file.xml")


def test_a_batch_with_a_misplaced_start_or_name_is_refused(tmp_path):
    model = sp.read_sbml(ENZYME)
    rates = {"S": np.arange(1.0, 5)}
    starts = jax.vmap(model.y0)(rates)  # As many members as states.
    with pytest.raises(ValueError, match=r"4 states, but has shape \(4, 4\).*in_axes"):
        sp.solve_batch(model.f, starts, TS, rates, in_axes=(None, 0))

    own = '<listOfParameters><parameter id="own" value="1"/>'
    own += "</listOfParameters></kineticLaw>"
    path = tmp_path / "own.xml"
    path.write_text(ENZYME.read_text().replace("</kineticLaw>", own, 1))
    model = sp.read_sbml(path)
    with pytest.raises(KeyError, match="Did you mean 'binding.own'"):
        sp.solve_batch(model.f, model.y0(), TS, {"own": TS}, in_axes=(None, 0))


def test_a_result_prints_the_times_that_were_asked_for():
    text = repr(sp.read_sbml(ENZYME).simulate(TS))
    assert "success" in text and "ts: f64[4]" in text and "[5" not in text
