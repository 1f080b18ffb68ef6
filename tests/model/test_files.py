import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skjmls import JMLS, PairwiseJMLS, TripletModel, datasets, models
from skjmls._core.table.arrays import DRIVER_VALUES
from tests.textbook import random_model

from .test_pairwise import admissible
from .test_triplet import MODELS as TRIPLETS

DATA = Path(__file__).parents[1] / "data"
SMALL = JMLS(
    transmat=[[0.9, 0.1], [0.2, 0.8]],
    A=[0.5, 1 / 3],
    Q=1,
    C=1,
    R=[0.1, 2],
    B=[1, -1],
    input_delay=1,
    mode_names=["calme", "agité"],
)
STORED = {
    "jmls": SMALL,
    "pairwise": PairwiseJMLS(SMALL, 0.1, [0.05, 0.2]),
    "triplet": TripletModel(F=[[0.5, 0.1], [1, 0.2]], Q=[[1, 0.3], [0.3, 2]], n_obs=1, init_cov=1),
}
NAMED = SMALL.replace(obs_names=[("débit", 101, 2.0)], input_names=[205])
LABELLED = {
    "jmls": NAMED,
    "pairwise": STORED["pairwise"].replace(model=NAMED),
    "triplet": STORED["triplet"].replace(obs_names=NAMED.obs_names),
}
CENTRED = LABELLED | {
    "jmls": NAMED.replace(
        switch_input=[0, 0.8],
        switch_input_center=1013.25,
        switch_obs=[0, -2],
        switch_obs_center=20,
        switch_obs_unseen=21.5,
    )
}
MODELS = [
    CENTRED["jmls"],
    *STORED.values(),
    *LABELLED.values(),
    random_model(0, K=3, q=2),
    random_model(1, n=0),
    JMLS(transmat=np.full((3, 3), 0.333), R=1e-300, obs_offset=[-0.0, 5e-324, 1e300]),
    datasets.load_us_gnp().model,
    PairwiseJMLS(admissible(0), 0.1, 0.1),
    TRIPLETS["by_row"],
    TRIPLETS["colored"],
]


@pytest.mark.parametrize("model", MODELS)
def test_a_round_trip_is_exact_to_the_bit(model, tmp_path):
    model.save(tmp_path / "model.json")
    back = type(model).load(str(tmp_path / "model.json"))
    assert back == model
    for name, value in vars(model).items():
        assert not isinstance(value, np.ndarray) or value.tobytes() == getattr(back, name).tobytes()
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.parametrize("name", STORED)
def test_version_1_files_load(name):
    loaded, expected = type(STORED[name]).load(DATA / f"{name}_v1.json"), STORED[name]
    for field in ("F", "Q", "A", "B", "R", "transmat", "F2", "H2", "mode_names", "input_delay"):
        assert_array_equal(getattr(loaded, field, 0), getattr(expected, field, 0))
    assert (loaded.obs_names, loaded.input_names) == (None, None)


@pytest.mark.parametrize("name", LABELLED)
def test_version_2_files_load_with_their_labels(name, tmp_path):
    expected = LABELLED[name]
    loaded = type(expected).load(DATA / f"{name}_v2.json")
    assert loaded == type(expected).load(DATA / f"{name}_v1.json")
    assert repr(loaded.obs_names) == "(('débit', 101, 2.0),)"
    assert loaded.input_names == expected.input_names
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text("utf-8"))["version"] == 3


@pytest.mark.parametrize("name", CENTRED)
def test_version_3_files_load(name):
    expected = CENTRED[name]
    loaded = type(expected).load(DATA / f"{name}_v3.json")
    loaded, expected = (getattr(each, "model", each) for each in (loaded, expected))
    for field in ("F", "A", "R", "transmat", "switch_input", "switch_obs", *DRIVER_VALUES):
        assert_array_equal(getattr(loaded, field, 0), getattr(expected, field, 0))
    assert loaded.obs_names == expected.obs_names


@pytest.mark.parametrize("name", CENTRED)
def test_any_value_in_any_field_loads_or_is_refused_plainly(name, tmp_path):
    path, document = tmp_path / "m.json", json.loads((DATA / f"{name}_v3.json").read_bytes())
    texts = ["null", "true", '"x"', "{}", "[[]]", "[{}]", '[["A"]]', "-1", "1" + 400 * "0"]
    for fields in (document, document["model"], document["model"].get("model", {})):
        for field, value in list(fields.items()):
            fields[field] = "?"
            for text in (*texts, "[1, [2]]", 900 * "[" + 900 * "]"):
                path.write_text(json.dumps(document).replace('"?"', text))
                try:
                    type(CENTRED[name]).load(path)
                except ValueError as error:
                    assert str(error).startswith("Cannot load")
            fields[field] = value


@pytest.mark.parametrize("labels", ["[205, 206]", "205", '[{"a": 1}]'])
def test_damaged_labels_are_refused(labels, tmp_path):
    text = (DATA / "jmls_v2.json").read_text("utf-8")
    (tmp_path / "m.json").write_text(text.replace("[205]", labels), "utf-8")
    with pytest.raises(ValueError, match=r"Cannot load .*input_names must"):
        JMLS.load(tmp_path / "m.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("name", STORED)
def test_files_saved_by_windows_editors_load(name, encoding, tmp_path):
    original, kind = DATA / f"{name}_v1.json", type(STORED[name])
    (tmp_path / "m").write_bytes(original.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert kind.load(tmp_path / "m") == kind.load(original)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:300], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4, newer"),
        (lambda text: text.replace('"n_states": 1', '"n_states": 2'), "inconsistent: A"),
        (lambda text: text.replace("[0.9, 0.1]", "[0.8, 0.1]"), "sum to 1"),
        (lambda text: text.replace("[0.5]", '["0,5"]'), "A must hold numbers"),
        (lambda text: text.replace("[0.5]", "[NaN]"), "A is not finite"),
        (lambda text: text.replace("[0.5]", "[0.5,]"), r"not valid JSON \(line"),
        (lambda text: text.replace('"Q"', '"q"'), "unknown field 'q'"),
        (lambda text: text.replace('"Q"', '"R"'), "'R' is given twice"),
        (lambda text: text.replace('"JMLS"', '"TripletModel"'), "holds a TripletModel"),
        (lambda text: "[1, 2]", "not a skjmls model"),
    ],
)
def test_damaged_files_are_refused_with_the_cause(edit, message, tmp_path):
    (tmp_path / "m.json").write_text(edit((DATA / "jmls_v1.json").read_text("utf-8")), "utf-8")
    with pytest.raises(ValueError, match=rf"Cannot load .*m\.json: .*{message}"):
        JMLS.load(tmp_path / "m.json")


def test_defaults_stay_defaults_unless_the_file_was_edited(tmp_path):
    path = tmp_path / "m.json"
    SMALL.save(path)
    assert JMLS.load(path).replace(A=0.9) == SMALL.replace(A=0.9)
    document = json.loads(path.read_text("utf-8"))
    document["model"].update(startprob=[1, 0], obs_offset=[[3], [4]])
    path.write_text(json.dumps(document))
    edited = JMLS.load(path).replace(A=0.9)
    assert edited == SMALL.replace(A=0.9, startprob=[1, 0], obs_offset=[3, 4])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    SMALL.save(tmp_path / "m.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        random_model(0).save(tmp_path / "m.json")
    assert JMLS.load(tmp_path / "m.json") == SMALL
    assert os.listdir(tmp_path) == ["m.json"]


def test_a_model_with_functions_says_how_to_store_it(tmp_path):
    radar = models.range_bearing(models.free_turn(), at=(0, 0), range_std=1, bearing_std=0.01)
    with pytest.raises(AttributeError, match="Pickle it"):
        radar.save(tmp_path / "radar.json")
