"""Files that are whole as archives, but were edited: each is refused at once, or is harmless."""

import io
import json
import struct
import tracemalloc
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import gpu_pasr
from gpu_pasr._core import archive, stored
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._saving import model_file, rules
from gpu_pasr._saving.graph import read_objects
from gpu_pasr._saving.validation import _Walk
from tests.promises.models import NAMES, answers

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
FOLDER = Path(__file__).parent.parent / "promises" / "version_1"
CHECKPOINT = "gpu_pasr checkpoint"


def read(path, kind=model_file.KIND):
    return archive.read_archive(path, kind, model_file.VERSION, "")


def places(holder):
    """Each container and key under which a value stands, with the value's name."""
    for name, value in holder.items():
        yield holder, name, name
        if isinstance(value, dict):
            yield from ((pair, 1, pair[0]) for pair in value.get("dict", ()))
            yield from ((items, 0, name) for items in [value.get("tuple")] if items)


def with_cell(array, value, rng):
    changed = array.copy()
    if array.size:
        changed.flat[rng.integers(array.size)] = value
    return changed


def mutants(value, arrays, rng):
    """Values of a wrong type or shape, and values that may be wrong only in their range."""
    wrong = [[1], {"list": [[]]}, {"dict": [[1, 2]]}, np.zeros((2, 7, 1, 1)), {"object": -1}]
    odd = [None, "text", {"object": 0}]
    ((tag, content),) = value.items() if isinstance(value, dict) else [(None, None)]
    if tag == "array":
        array = arrays[content]
        wrong += [array[:0], array[..., :0], array[None], np.ones(array.shape, complex), 0.5]
        odd += [array[1:], array[..., 1:], np.r_[array, array], array[::-1], np.zeros_like(array)]
        if array.dtype.kind == "f":
            wrong += [array.astype("f4"), array.astype(">f8"), array.astype("U9")]
            odd += [with_cell(array, cell, rng) for cell in (np.nan, np.inf, -1e9, 1e9, 1e308)]
        elif array.dtype.kind in "iu":
            odd += [with_cell(array, 2**31, rng)]
    elif tag == "object":
        odd += [{"object": int(number)} for number in rng.integers(content + 1, size=4)]
    elif tag in ("tuple", "labels"):
        odd += [{tag: content[1:]}, {tag: content * 2}]
    elif tag == "bytes":
        odd += [{"bytes": 0}]
    else:
        odd += [True, -1, 0, 3, -0.5, 2**31 - 1, 2**70, 1e308, {"float": "nan"}, {"float": "inf"}]
    return [(mutant, True) for mutant in wrong] + [(mutant, False) for mutant in odd]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("n_each", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_every_edited_field_is_refused_or_harmless(name, n_each, monkeypatch):
    oldest = min(FOLDER.parent.glob(f"version_*/{name}.pasr"))
    document, arrays = read(oldest)
    monkeypatch.setattr(model_file, "read_archive", lambda *_: (document, arrays))
    expected, rng, faults = answers(gpu_pasr.load(name)), np.random.default_rng(0), []
    for entry in document["objects"]:
        for holder, key, field in places(entry["fields"]):
            original = holder[key]
            options = mutants(original, arrays, rng)
            for number in rng.permutation(len(options))[:n_each]:
                mutant, is_wrong = options[number]
                if isinstance(mutant, np.ndarray):
                    arrays.append(mutant)
                    mutant = {"array": len(arrays) - 1}
                holder[key] = mutant
                try:
                    model = gpu_pasr.load(name)
                except ValueError:
                    continue
                # These make a sound model of another table, or one with options that it refuses.
                if not is_wrong and field in ("zoned", "memory_limit", "keep_forests"):
                    continue
                found = answers(model)
                is_finite = np.isfinite(found.to_numpy(float)).all()
                if not (found.equals(expected) if is_wrong else is_finite):
                    faults.append((entry["class"], field, f"{options[number][0]!r:.60}"))
            holder[key] = original
    assert not faults, "\n".join(map(str, faults))


def edited(path, source, edit=None, members=None, kind=model_file.KIND):
    """A copy of `source` after ``edit(document, arrays)``, with some members replaced."""
    document, arrays = read(FOLDER / source, kind)
    if edit:
        edit(document, arrays)
    archive.write_archive(path, kind, 1, document, arrays, compress=False)
    with zipfile.ZipFile(path) as whole:
        contents = {name: whole.read(name) for name in whole.namelist()} | (members or {})
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name, content in contents.items():
            target.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("name", "owner", "field", "change"),
    [
        ("regressor", "Task", "scale", lambda scale: -scale),
        ("regressor", "NativeForest", "n_trees", lambda _: 10**9),
        ("regressor", "PairPlan", "n_replicates", lambda _: 10**9),
        ("regressor", "GaussianLaw", "deviation", lambda deviation: deviation[:1]),
        ("regressor", "ScaledResiduals", "scores", lambda scores: scores[::-1]),
        ("regressor", "BoostedTrees", "codes", lambda codes: codes + 6),
        ("regressor", "Spread", "uses_tree_variance", lambda uses: not uses),
        ("classes", "NativeForest", "y", lambda y: y + 1),
        ("classes", "CategoricalLaw", "probabilities", lambda chances: chances / 2),
        ("classes", "SurfaceError", "noise", lambda noise: noise[:1]),
        ("quantile", "QuantileMethod", "quantiles", lambda levels: levels / 2),
        ("survival", "Hazards", "times", lambda times: times[::-1]),
        ("causal", "CausalLaw", "propensity", lambda propensity: propensity + 1),
    ],
)
def test_what_would_give_a_finite_but_wrong_answer_is_refused(tmp_path, name, owner, field, change):
    def edit(document, arrays):
        fields = next(each["fields"] for each in document["objects"] if each["class"] == owner)
        holder, key = fields, field
        if isinstance(fields[field], dict):
            holder, key = arrays, fields[field]["array"]
        holder[key] = change(holder[key])

    with pytest.raises(ValueError, match="is damaged"):
        gpu_pasr.load(edited(tmp_path / "model", f"{name}.pasr", edit))


@pytest.mark.parametrize(
    ("array", "cell"),
    [
        (b"left_children", struct.pack(">i", 10**6)),
        (b"right_children", struct.pack(">i", 0)),
        (b"split_indices", struct.pack(">i", 3)),
        (b"split_conditions", struct.pack(">f", np.nan)),
    ],
)
def test_xgboosts_own_bytes_are_checked_before_it_sees_them(tmp_path, array, cell):
    def edit(document, arrays):
        (model,) = (each for each in arrays if each.dtype == np.uint8)
        start = model.tobytes().index(array + b"[$") + len(array + b"[$l#L") + 8
        model[start : start + 4] = list(cell)

    with pytest.raises(ValueError, match="XGBoostForest"):
        gpu_pasr.load(edited(tmp_path / "model", "xgboost.pasr", edit))


def npy_header(shape, dtype="<f8"):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


def header(**fields):
    return json.dumps({"format": model_file.KIND, "version": 1, "n_arrays": 0} | fields)


@pytest.mark.parametrize(
    ("member", "content", "message"),
    [
        ("arrays/0.npy", lambda: npy_header((10**9,)), "size that it states"),
        ("arrays/0.npy", lambda: npy_header((10**15,), "|V0"), "size that it states"),
        ("arrays/0.npy", lambda: bytes(30 * 10**6), "does not fit in memory"),
        ("contents.json", lambda: "[" + "[]," * (5 * 10**6) + "0]", "would be|does not fit"),
        ("contents.json", lambda: "[" * 10**5, "recursion"),
        ("contents.json", lambda: header(n_arrays=10**15), "no item named"),
        ("contents.json", lambda: header(version=-(10**15)), "no version"),
        ("contents.json", lambda: header(objects=[]), "damaged"),
    ],
)
def test_a_file_is_refused_before_it_takes_much_memory(
    tmp_path, monkeypatch, member, content, message
):
    path = edited(tmp_path / "model", "paper.pasr", members={member: content()})
    monkeypatch.setattr(archive, "available_bytes", lambda: 20 * 10**6)
    assert peak_of_refusal(path, message) < 2e6


def test_a_member_that_understates_its_size_is_not_unpacked(tmp_path):
    path = edited(tmp_path / "model", "paper.pasr", members={"arrays/0.npy": bytes(size := 2**25)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 100)))
    assert peak_of_refusal(path, "CRC") < 2e6


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            gpu_pasr.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@dataclass
class Newcomer:
    rows: Indices
    weights: tuple[Floats, ...] | None
    size: float = 1.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": {"array": 1}}, "rows cannot be this float64 array"),
        ({"weights": {"tuple": [{"array": 0}]}}, "weights cannot be"),
        ({"weights": {"tuple": [{"array": 2}]}}, "weights is out of range"),
        ({"size": True}, "size cannot be"),
        ({"size": {"float": "inf"}}, "size is out of range"),
    ],
)
def test_a_new_record_is_checked_from_its_annotations(monkeypatch, change, message):
    def load(**change):
        fields = {"rows": {"array": 0}, "weights": {"tuple": [{"array": 1}]}} | change
        arrays = [np.arange(2), np.ones(2), np.array([np.nan])]
        _Walk().record(*read_objects([{"class": "Newcomer", "fields": fields}], arrays), {})

    monkeypatch.setitem(stored.SAVED, "Newcomer", Newcomer)
    load()
    with pytest.raises((TypeError, ValueError), match=message):
        load(**change)


def test_every_rule_is_for_a_class_that_is_saved():
    assert (rules.FIELDS | rules.RELATIONS | rules.KINDS).keys() <= stored.SAVED.keys()


@pytest.mark.parametrize(
    ("fields", "change"),
    [
        *(({"counts": counts}, None) for counts in (8, [], [8, 8], [0], [7], [9], [8.0], ["8"])),
        ({"is_complete": "no"}, None),
        ({"model": None}, None),
        ({}, lambda rows: rows[1:]),
        ({}, lambda rows: rows[:, 1:]),
        ({}, lambda rows: rows[..., 0]),
        ({}, lambda rows: np.tile(rows, (2, 1))),
        ({}, lambda rows: np.tile(rows, 2)),
        ({}, lambda rows: rows.astype("f4")),
        ({}, lambda rows: rows * np.nan),
        ({}, lambda rows: -rows),
    ],
)
def test_an_edited_checkpoint_is_refused_and_left_intact(tmp_path, fields, change):
    def edit(document, arrays):
        document.update(fields)
        arrays[:] = map(change or np.asarray, arrays)

    path = edited(tmp_path / "progress", "paper.checkpoint", edit, kind=CHECKPOINT)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"is damaged.*left as it is"):
        answers(gpu_pasr.load(FOLDER / "paper.pasr").set_params(checkpoint=path))
    assert path.read_bytes() == before
