"""Programs written against a release keep working, and what it stored still opens. store.py makes the fixtures."""

import json
import runpy
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from chemist import upgraded

from mpccgen.cli.app import execute

HERE = Path(__file__).parent
store = runpy.run_path(str(HERE / "store.py"))
RELEASES = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/promised.json"))}


def promises(part, keep=lambda promise: True):
    cases = [
        pytest.param(release, name, promise, id=f"{release}-{name}")
        for release, promised in RELEASES.items()
        for name, promise in promised[part].items()
        if keep(promise)
    ]
    return pytest.mark.parametrize(("release", "name", "promise"), cases)


@pytest.fixture
def answer(release, tmp_path, monkeypatch, capsys):
    """Runs a command line in a copy of the release's folder, and gives its JSON document."""
    shutil.copytree(HERE / release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, printed = execute([*upgraded(line), "--json"]), capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return run


def runs_of(document):
    return document.get("parts") or document.get("points") or [document]


def as_released(run):
    """The changelog's way to a limit's old energy, whose HF was the larger basis's."""
    return run["bases"][-1]["e_hf"] + run["e_corr"] if "bases" in run else run["e_tot"]


def assert_accepts_the_same_calls(new, old):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    assert positional(new)[: len(positional(old))] == positional(old)
    defaults = {name: default for name, kind, default in new if not kind.startswith("VAR")}
    for name, kind, default in old:
        if kind.startswith("VAR"):
            assert kind in [kind for _, kind, _ in new]
        else:
            now = defaults.pop(name)
            assert default in (now, "required"), name
    assert "required" not in defaults.values()


@promises("names")
def test_public_names(release, name, promise):
    module, attribute = name.split(":")
    now = store["described"](getattr(import_module(module), attribute))
    assert set(promise.get("members", ())) <= set(now.get("members", ()))
    if "parameters" in promise:
        assert_accepts_the_same_calls(now["parameters"], promise["parameters"])


@promises("flags")
def test_flags(release, name, promise):
    assert set(promise) <= set(store["flags"]()[name])


@promises("modules")
def test_shipped_modules(release, name, promise):
    now, module = store["generated_modules"]()[name], import_module(name)
    assert_accepts_the_same_calls(now.pop("parameters"), promise["parameters"])
    assert now == {key: promise[key] for key in now}
    sizes = dict.fromkeys(promise["sizes"], 4)
    assert module.flops(sizes) > 0 and module.memory(sizes) > 0


@promises("keys")
def test_json_keys(release, name, promise, answer):
    assert set(promise) <= store["key_paths"](answer(name))


@promises("checkpoints", lambda promise: not promise["wrong"])
def test_a_finished_checkpoint_gives_its_results(release, name, promise, answer):
    runs = runs_of(answer(f"{promise['command']} --checkpoint {name}.h5"))
    assert all(run["resumed"] for run in runs)
    assert list(map(as_released, runs)) == pytest.approx(promise["e_tot"], abs=1e-6)


@promises("checkpoints", lambda promise: not promise["wrong"])
def test_an_unfinished_checkpoint_goes_on(release, name, promise, answer):
    runs = runs_of(answer(f"{promise['command']} --checkpoint {name}_unfinished.h5"))
    assert all(run["resumed"] for run in runs)
    assert list(map(as_released, runs)) == pytest.approx(promise["e_tot"], abs=2e-6)


@pytest.mark.parametrize("release", RELEASES)
def test_csv_columns(release, answer):
    answer(f"{RELEASES[release]['checkpoints']['scan']['command']} --checkpoint scan.h5 --csv new.csv")
    old, new = (Path(name).read_text().splitlines()[0].split(",") for name in ("scan.csv", "new.csv"))
    assert set(old) <= set(new)
