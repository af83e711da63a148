"""Saved solutions: what they keep, what is refused, and the files of earlier releases."""

import copy
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sweep_cases import regulator

import epiocp as ep

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "solution-v1.epiocp"


def everything():
    """The problem of the version 1 file, with every kind of declaration. It must stay as it is."""
    model = ep.Model("Städte")
    beta, gamma, seed, most, pulse = model.parameters(beta=0.6, gamma=0.25, seed=10, most=0.5, pulse=ep.Free(0, 0.5))
    S, I = model.compartments(S=np.array([990, 500]), I=np.array([seed, 2]))
    (debt,) = model.states(debt=-1)
    u = model.control("u", upper=most, size=2)
    v = model.control("v", upper=None, hold=5)
    season = model.series(pd.Series([1, 1.2, 0.9], [0, 5, 10], name="season"))
    contacts = model.piecewise({0: beta, 5: beta * np.exp(-0.05 * (model.t - 5))})
    model.flow(S, I, (1 - u) * season * contacts * S * I.sum() / 1500)
    model.flow(I, None, (gamma + v) * I)
    model.equations(debt=np.maximum(model.t, 5) * v)
    model.impulse({"S[0]": (1 - pulse) * S[0]}, at=[5])
    model.impulse({"debt": 1.1 * debt}, every=5)
    model.infected(I)
    constraints = {
        "beds": I.sum() <= 500,
        "budget": ep.total(u.sum()) <= 2,
        "midway": ep.at(5, I[0] <= 90),
        "repaid": ep.at_end(debt == 2),
    }
    cost = I.sum() + 40 * (u**2).sum() + 300 * v**2
    return ep.Problem(model, running_cost=cost, terminal_cost=200 * pulse**2, constraints=constraints, final_time=10)


def rewritten(target, change=None, **members):
    """The version 1 file with its document changed in place by `change`, and other members replaced."""
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(target, "w") as new:
        document = json.loads(old.read("solution.json"))
        if change is not None:
            change(document)
        contents = {name: old.read(name) for name in old.namelist()} | {"solution.json": json.dumps(document)}
        for name, content in (contents | members).items():
            new.writestr(name, content)
    return target


def lines(figure):
    return np.concatenate([line.get_xydata() for axes in figure.axes for line in axes.lines])


@pytest.mark.parametrize(
    ("build", "method"),
    [(everything, "direct"), (lambda: ep.load("sqeiar_free_time"), "direct"), (regulator, "indirect")],
    ids=["everything", "free time", "indirect"],
)
def test_a_loaded_solution_is_the_one_saved(tmp_path, build, method):
    problem = build()
    saved = problem.solve(method)
    saved.save(tmp_path / "plan.epiocp")
    loaded = ep.Solution.load(str(tmp_path / "plan.epiocp"))
    for name in ("cost", "final_time", "status", "error", "values", "shadow_prices", "sensitivities", "stats"):
        assert getattr(loaded, name) == getattr(saved, name)
    pd.testing.assert_frame_equal(loaded.to_frame(), saved.to_frame(), rtol=1e-13)
    pd.testing.assert_frame_equal(loaded.costates(), saved.costates(), rtol=1e-13)
    assert repr(loaded) == repr(saved)
    assert lines(loaded.plot()) == pytest.approx(lines(saved.plot()), rel=1e-7, abs=1e-7)
    assert loaded.total(problem.running_cost) == pytest.approx(saved.total(problem.running_cost), rel=1e-12)
    assert problem.simulate(**loaded.policy).cost == pytest.approx(saved.cost, rel=1e-6)
    assert problem.solve(guess=loaded).cost == pytest.approx(saved.cost, rel=2e-6)
    loaded.save(tmp_path / "again.epiocp")
    assert (tmp_path / "again.epiocp").read_bytes() == (tmp_path / "plan.epiocp").read_bytes()


def test_the_last_iterate_of_a_failure_can_be_saved(tmp_path):
    model = regulator().model.with_values(**{"u.upper": 1})
    with pytest.raises(ep.InfeasibleError) as failure:
        ep.Problem(model, running_cost=model["u"] ** 2, final_time=1, constraints=[ep.at_end(model["x"] >= 3)]).solve()
    failure.value.solution.save(tmp_path / "last")
    loaded = ep.Solution.load(tmp_path / "last")
    assert (loaded.status, loaded.error) == ("failed", np.inf)
    assert loaded.evaluate("x", 1).item() == pytest.approx(2, rel=1e-3)


def test_a_version_1_file_opens():
    loaded = ep.Solution.load(VERSION_1)
    assert (loaded.status, loaded.final_time, loaded.model.name) == ("optimal", 10, "Städte")
    assert loaded.cost == 327.3442846202432
    assert loaded.values["pulse"] == pytest.approx(0.427744105, rel=1e-7)
    assert loaded.shadow_prices["budget"] == pytest.approx(51.1174628, rel=1e-7)
    assert loaded.costates(0)["I[0]"].item() == pytest.approx(18.8113735, rel=1e-7)
    # The stored curves against the problem as a script states it, and the stored problem against that too.
    replay, times = everything().simulate(**loaded.policy), np.linspace(0, 10, 21)
    assert replay.cost == pytest.approx(loaded.cost, rel=1e-6)
    pd.testing.assert_frame_equal(loaded.to_frame(times), replay.to_frame(times), rtol=1e-5, atol=1e-6)
    uncontrolled = everything().with_values(pulse=loaded.values["pulse"]).simulate()
    assert loaded.baseline.cost == pytest.approx(uncontrolled.cost, rel=1e-8)
    assert loaded.total("u[0] + u[1]") == pytest.approx(2, rel=1e-5)


def test_a_truncated_file_is_refused(tmp_path):
    content = VERSION_1.read_bytes()
    for size in [*range(0, len(content), 251), len(content) - 1]:
        (tmp_path / "cut").write_bytes(content[:size])
        with pytest.raises(ep.DataError, match="truncated"):
            ep.Solution.load(tmp_path / "cut")


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    content, whole = VERSION_1.read_bytes(), ep.Solution.load(VERSION_1)
    places = [*range(45), *range(45, len(content), 197), *range(len(content) - 450, len(content), 3)]
    for place in places:
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        (tmp_path / "flipped").write_bytes(damaged)
        try:
            loaded = ep.Solution.load(tmp_path / "flipped")
        except ep.DataError:
            continue
        assert loaded.cost == whole.cost and np.array_equal(loaded._data.states.values, whole._data.states.values)


def test_a_foreign_file_is_refused_and_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "pickle").write_bytes(pickle.dumps(Marker()))
    (tmp_path / "table.csv").write_text("t,S\n0,1\n")
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    rewritten(tmp_path / "other", lambda document: document.update(format="something else"))
    for name in ("pickle", "table.csv", "arrays.npz", "other"):
        with pytest.raises(ep.DataError, match="is not an epiocp solution file"):
            ep.Solution.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()
    for path, message in ((tmp_path, "not a file"), (tmp_path / "none", "does not exist"), (3, "must be a path")):
        with pytest.raises(ep.DataError, match=message):
            ep.Solution.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3, problem=None), "version 3 .* reads up to version 2"),
        (lambda d: d.pop("cost"), "`cost` is missing"),
        (lambda d: d["values"].update(beta=9), "`beta` is not that of the problem"),
        (lambda d: d["problem"]["nodes"].append({"op": "eval", "args": [0]}), "`eval` is not an operation"),
        (lambda d: d["problem"]["nodes"].append({"op": "exp", "args": [10**6]}), "node 1000000"),
        (lambda d: d["curves"]["states"].update(shape=[10**9, 13, 5]), "does not have the shape"),
    ],
)
def test_a_newer_or_inconsistent_document_is_refused(tmp_path, change, message):
    with pytest.raises(ep.DataError, match=message):
        ep.Solution.load(rewritten(tmp_path / "changed", change))


def test_an_unknown_field_or_member_is_ignored(tmp_path):
    path = rewritten(tmp_path / "annotated", lambda document: document.update(note="x"), notes=b"y")
    assert ep.Solution.load(path).cost == ep.Solution.load(VERSION_1).cost


def places(item, path=()):
    for key, value in item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ():
        yield (*path, key)
        yield from places(value, (*path, key))


def test_a_wrong_value_anywhere_loads_or_is_a_data_error(tmp_path):
    with zipfile.ZipFile(VERSION_1) as archive:
        every = list(places(json.loads(archive.read("solution.json"))))
    wrong, random, refused = (
        [None, "t", -1, 1e308, [], {}, [[1]], True, {"$number": "nan"}],
        np.random.default_rng(0),
        0,
    )
    for index in random.choice(len(every), 250):

        def change(document, path=every[index]):
            for key in path[:-1]:
                document = document[key]
            document[path[-1]] = copy.deepcopy(wrong[random.integers(len(wrong))])

        try:
            assert isinstance(ep.Solution.load(rewritten(tmp_path / "wrong", change)), ep.Solution)
        except ep.DataError:
            refused += 1
    assert refused > 150


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    solution, path = ep.Solution.load(VERSION_1), tmp_path / "plan"
    path.write_text("before")
    for target, message in ((tmp_path, "is a folder"), (tmp_path / "no" / "plan", "does not exist")):
        with pytest.raises(ep.DataError, match=message):
            solution.save(target)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ep.DataError, match="No space left"):
        solution.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "before"
