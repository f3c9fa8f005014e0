"""The stand-ins against the real wheels' sources, which .ci/gpu-checks unpacks in $GPU_WHEELS.

The backend passes its tests on the stand-ins. If they have no name or argument that the real
libraries lack, then neither does the backend.
"""

import ast
import inspect
import os
import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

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


def assert_has_member(path, kind, name):
    real, member = definition(path, kind.__name__, name), getattr(kind, name)
    if isinstance(member, property):
        assert [ast.unparse(decorator) for decorator in real.decorator_list] == ["property"]
    else:
        assert_takes_same_calls(member, real)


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


def test_a_fit_leaves_its_bytes_and_its_inference_model_on_the_estimator():
    source = read("cuml/ensemble/randomforest_common.pyx")
    assert "self._treelite_model_bytes = <bytes>" in source
    assert "self._nvforest_model = self.as_nvforest()" in source
    assert "treelite.Model.deserialize_bytes(self._treelite_model_bytes)" in source


def test_nvforest_leaves_shared_memory_only_when_one_rows_outputs_outgrow_it():
    (launcher,) = WHEELS.glob("libnvforest/include/**/detail/infer/gpu.cuh")
    assert "if (output_workspace_size_bytes > max_shared_mem_per_block)" in launcher.read_text()
    assert "specified_chunk_size.value_or(index_type{1})" in launcher.read_text()


@pytest.mark.parametrize("device", ["CPU", "GPU"])
@pytest.mark.parametrize("outcome", ["Regressor", "Classifier"])
def test_nvforest_has_the_same_methods(device, outcome):
    kind = getattr(nvforest, f"{device}ForestInference{outcome}")
    for name in {name for base in kind.__mro__ for name in own_names(base)}:
        assert_has_member("nvforest/_forest_inference.py", kind, name)


def test_models_are_stored_and_loaded_in_the_same_way():
    name = "load_from_treelite_model"
    assert name in read("nvforest/__init__.py")
    assert_takes_same_calls(getattr(nvforest, name), definition("nvforest/_factory.py", name))
    for kind in (treelite.Model, treelite.TreeAccessor):
        for member in own_names(kind):
            assert_has_member("treelite/model.py", kind, member)


@pytest.mark.parametrize("extra", ["dev", "dask", "dask-cuda", "plot"])
def test_an_extra_allows_the_oldest_packages_that_cuml_asks_for(extra):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    texts = project["dependencies"] + project["optional-dependencies"][extra]
    ours = {requirement.name: requirement for requirement in map(Requirement, texts)}
    (wheel,) = (metadata.PathDistribution(path) for path in WHEELS.glob("cuml_*.dist-info"))
    for theirs in map(Requirement, wheel.requires):
        floors = [bound.version for bound in theirs.specifier if bound.operator == ">="]
        for bound in ours[theirs.name].specifier if theirs.name in ours else ():
            assert bound.operator == ">=" or all(map(bound.contains, floors)), theirs
