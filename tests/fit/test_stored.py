"""Results with a lambda, stored by several versions of Python."""

import dataclasses
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import spidec_jax as sp

PYTHON = "{}.{}".format(*sys.version_info)
HOURS = np.array([1, 2, 4])
LEVELS = np.array([[61, 38, 14], [82, 66, 45], [70, 51, 24], [52, 26, 7]])
FILES = sorted(Path(__file__).parent.glob("format_*_python_*.pickle"))


@pytest.mark.every_jax
@pytest.mark.parametrize("path", FILES, ids=lambda x: x.stem)
def test_the_numbers_open_on_any_python_and_the_function_on_its_own(path):
    # Storing it again must lose nothing either.
    first = pickle.loads(path.read_bytes())
    result = pickle.loads(pickle.dumps(first))
    assert repr(result) == repr(first) and "Converged" in repr(result)
    np.testing.assert_array_equal([x.observed for x in result.experiments], LEVELS)
    if isinstance(result, sp.PopulationResult):
        rates = result.individuals["k"]
        np.testing.assert_allclose(rates, -np.log(LEVELS[:, 1] / 100) / 2, rtol=0.05)
        assert len(result.diagnostics["cwres"]) == LEVELS.size
    else:
        hours, levels = np.tile(HOURS, 4), LEVELS.ravel()
        rates = curve_fit(lambda t, k: 100 * np.exp(-k * t), hours, levels)[0]
        assert result.params["k"] == pytest.approx(rates[0], rel=1e-4)
    fitted = 100 * np.exp(-rates[0] * HOURS)
    np.testing.assert_allclose(result.residuals[0], LEVELS[0] - fitted, atol=1e-2)
    if path.stem.endswith(PYTHON):
        np.testing.assert_allclose(result.predict(HOURS), fitted, rtol=1e-4)
        return
    assert pickle.dumps(result) == path.read_bytes()
    for use in lambda: result.predict(HOURS), lambda: result.profile("k"):
        with pytest.raises(RuntimeError, match=f"bytecode of .*and this is {PYTHON}"):
            use()


def test_the_files_are_of_both_formats():
    assert {path.stem[:8] for path in FILES} == {"format_2", "format_3"}


def with_model(f):
    """A stored result whose model is `f`."""
    result = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    problem = dataclasses.replace(result._problem, f=f)
    return dataclasses.replace(result, _problem=problem)


def test_a_module_that_is_gone_is_named(tmp_path, monkeypatch):
    (tmp_path / "my_model.py").write_text("def f(t, y, p):\n    return -y\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        result = with_model(importlib.import_module("my_model").f)
        stored = pickle.dumps(result)
    del sys.modules["my_model"]
    opened = pickle.loads(stored)
    assert repr(opened) == repr(result)
    with pytest.raises(RuntimeError, match="No module named 'my_model'.*importable"):
        opened.predict([1], "a")


def test_an_equinox_class_from_a_script_is_named():
    script = """if True:
        import pickle, sys, equinox
        from tests.fit.test_stored import with_model
        class Decay(equinox.Module):
            rate: float
            def __call__(self, t, y, p):
                return -self.rate * y
        sys.stdout.buffer.write(pickle.dumps(with_model(Decay(1.0))))
    """
    root = Path(__file__).parents[2]
    stored = subprocess.check_output([sys.executable, "-c", script], cwd=root)
    with pytest.raises(RuntimeError, match="Equinox class Decay was defined in a"):
        pickle.loads(stored).predict([1], "a")
