"""The stand-ins against the real wheels' sources, which .ci/gpu-checks unpacks in $GPU_WHEELS.

The backend passes its tests on the stand-ins. If they have no name or argument that the real
libraries lack, then neither does the backend.
"""

import ast
import inspect
import os
import re
from pathlib import Path

import pytest

from gpu_pasr._gpu.detect import OLDEST_CUML
from tests.gpu.stand_ins import cuml, nvforest, treelite

WHEELS = Path(os.environ["GPU_WHEELS"])
FORESTS = {
    cuml.RandomForestRegressor: "cuml/ensemble/randomforestregressor.py",
    cuml.RandomForestClassifier: "cuml/ensemble/randomforestclassifier.py",
}


def read(path):
    return (WHEELS / path).read_text()


def definition(path, *names):
    node = ast.parse(read(path))
    for name in names:
        node = next(child for child in node.body if getattr(child, "name", None) == name)
    return node


def own_names(stand_in):
    return [name for name in vars(stand_in) if not name.startswith(("_", "set_"))]


def assert_takes_same_calls(stand_in, real):
    """Positional parameters must be the real ones in order, and keyword ones must exist."""
    parameters = [p for p in inspect.signature(stand_in).parameters.values() if p.name != "self"]
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    real_positional = [a.arg for a in real.args.args if a.arg not in ("self", "cls")]
    assert positional == real_positional
    assert {p.name for p in parameters} <= {a.arg for a in real.args.args + real.args.kwonlyargs}


def test_the_wheel_is_a_supported_release():
    assert tuple(map(int, read("cuml/VERSION").split(".")[:2])) >= OLDEST_CUML


@pytest.mark.parametrize("kind", FORESTS)
def test_forests_have_the_same_arguments_and_methods(kind):
    path, name = FORESTS[kind], kind.__name__
    assert name in read("cuml/ensemble/__init__.py")
    real = definition(path, name, "__init__").args
    defaults = zip(real.kwonlyargs, real.kw_defaults, strict=True)
    assert kind().get_params() == {a.arg: ast.literal_eval(value) for a, value in defaults}
    assert "fit" in own_names(kind)
    for method in own_names(kind):
        assert_takes_same_calls(getattr(kind, method), definition(path, name, method))


def test_the_compiled_base_class_has_the_same_methods():
    source = read("cuml/ensemble/randomforest_common.pyx")
    assert own_names(cuml.BaseRandomForestModel) == ["as_treelite", "as_nvforest"]
    assert "def as_treelite(self):" in source
    assert re.search(r"def as_nvforest\(\s*self(,\s*\w+=[^,]+)*,?\s*\):", source)
    assert "self.n_classes_ = " in read(FORESTS[cuml.RandomForestClassifier])
    assert ".n_features_in_ = " in read("cuml/internals/validation.py")


@pytest.mark.parametrize(
    "kind", [nvforest.GPUForestInferenceRegressor, nvforest.GPUForestInferenceClassifier]
)
def test_nvforest_has_the_same_methods(kind):
    for name in {*own_names(kind), *own_names(nvforest.GPUForestInferenceRegressor)}:
        real, member = (
            definition("nvforest/_forest_inference.py", kind.__name__, name),
            getattr(kind, name),
        )
        if isinstance(member, property):
            assert [ast.unparse(decorator) for decorator in real.decorator_list] == ["property"]
        else:
            assert_takes_same_calls(member, real)


def test_models_are_stored_and_loaded_in_the_same_way():
    name = "load_from_treelite_model"
    assert name in read("nvforest/__init__.py")
    assert_takes_same_calls(getattr(nvforest, name), definition("nvforest/_factory.py", name))
    for method in own_names(treelite.Model):
        real = definition("treelite/model.py", "Model", method)
        assert_takes_same_calls(getattr(treelite.Model, method), real)
