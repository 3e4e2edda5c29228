import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from chemist import VALENCE, VALENCE_ENERGY, VALENCE_FLAGS, WATER, WATER_DIMER, forbid_scf, stretched

import mpccgen
from mpccgen.cli.app import execute

COMMAND = [sys.executable, "-m", "mpccgen"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shell(capsys):
    def run(*arguments):
        status = execute(arguments)
        return status, *capsys.readouterr()

    return run


def test_json_has_the_promised_keys_and_pythons_numbers(shell):
    status, out, err = shell("run", WATER, *VALENCE_FLAGS, "--no-dca", "--json")
    result, in_python = json.loads(out), mpccgen.run(WATER, dca=False, **VALENCE)
    assert status == 0 and "iteration   1" in err and err.count("Warning: The fragment is minimal") == 1
    assert (result["e_hf"], result["e_mp2"], result["e_corr"]) == pytest.approx(
        (-76.026744737, -0.203990044, -0.207522623), abs=1e-6
    )
    assert result["e_tot"] == pytest.approx(in_python["e_tot"], abs=1e-10)
    for key in ("schema_version", "converged", "iterations", "n_aux", "settings", "versions", "warnings"):
        assert result[key] == in_python[key]
    assert [result[key] for key in ("n_occ", "n_vir", "n_frag_occ", "n_frag_vir")] == [5, 19, 4, 2]
    assert min(result["seconds"]["scf"], result["seconds"]["correlation"], result["peak_memory_bytes"]) > 0


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        (
            f"run {WATER} --basis cc-pvdz --ao 'O 2p' --ao 'H 1s' --frozen 0 --compare ccsd",
            r"MPCC - CCSD: \+0.00580\d+ Eh, \+3.645",
        ),
        (f"run {WATER} --basis cc-pvdz --method mp2 --frozen 0", r"MP2 +-0.20399004"),
        (f"run {WATER} --basis cc-pvdz --dry-run", r"(?s)19 virtual.*GFlop.*Peak memory.*Time"),
        (f"run {WATER} --basis cc-pvdz --dry-run --max-memory 50MB", r"(?s)GFlop.*DOES NOT FIT.*Time"),
        (f"fragment {WATER} --basis cc-pvdz --frozen 0 --minao minao", r"1.0000  0 O 99%(?s:.*)-- cut --"),
        (f"interaction {WATER_DIMER} --basis sto-3g --method mp2", r"monomer B(?s:.*)kcal/mol +-\d\.\d{3}"),
        ("scan short.xyz long.xyz --basis sto-3g --compare ccsd", r"2 +\\x1b\[2J +-1\.13"),
        ("reaction 'short.xyz -> long.xyz' --basis sto-3g", r"long.xyz +\+1"),
        ("--version", "mpccgen 0"),
        ("", "interaction"),
    ],
)
def test_text(shell, line, shown):
    stretched("short.xyz", "H", "H", 0.7), stretched("long.xyz", "H", "H", 0.8, title="\x1b[2J")
    status, out, _ = shell(*shlex.split(line))
    assert status == 0 and re.search(shown, out)


def test_the_help_cuts_no_summary_short_and_offers_only_what_a_command_takes(shell):
    assert "..." not in shell("--help")[1].partition("Commands:")[2]
    assert "[tq]" in shell("run", "--help")[1]
    assert not any("[tq]" in shell(command, "--help")[1] for command in ("fragment", "cost", "show"))
    assert "dcsd" not in shell("fragment", "--help")[1]
    commands = ("run", "fragment", "interaction", "scan", "reaction", "batch", "gradient", "optimize", "frequencies")
    assert [command for command in commands if "--orbitals" in shell(command, "--help")[1]] == ["run"]


def test_an_unconverged_result_is_printed_and_flagged(shell):
    status, out, err = shell("run", WATER, *VALENCE_FLAGS, "--max-cycle", "2")
    assert status == 3 and "NOT CONVERGED after 2" in out and "--max-cycle" in err
    status, out, _ = shell("scan", WATER, WATER, *VALENCE_FLAGS, "--max-cycle", "1", "--json")
    assert status == 3 and [point["converged"] for point in json.loads(out)["points"]] == [False, False]


def test_a_method_file_cannot_print_into_the_json(shell):
    Path("noisy.py").write_text("from mpccgen.equations.methods import mp2 as method\nprint('hello')\n")
    _, out, err = shell("run", WATER, "--basis", "sto-3g", "--method", "noisy.py", "--json")
    assert json.loads(out)["settings"]["method"] == "noisy.py" and err.count("hello") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ao 'N 2p'", "'N 2p' matches no atom.*0 O"),
        ("--ao 'O 2p' --ao 'O 3d'", "'O 3d'.*O 2p"),
        ("--threshold 0", "above 0"),
        ("--threshold 1.5", "below 1"),
        ("--atoms 7", "no atom 7"),
        ("--frozen 6", "0 to 5"),
        ("--size 6,1", "0 to 4"),
        ("--natural 20", "19 virtual"),
        ("--charge 1", "radical"),
        ("--unit nm", "angstrom, bohr"),
        ("--basis cc-pvzd", "Did you mean"),
        ("--auxbasis cc-pvdz-rj", "cc-pvdz-ri"),
        ("--scf-auxbasis cc-pvdz-jkfti", "cc-pvdz-jkfit"),
        ("--method mpc", "'mpcc'"),
        ("--method missing.py", "missing.py"),
        ("--drop EVP", "EPV"),
        ("--drop EPV --method ccsd", "environment"),
        ("--low-level exakt", "'exact'"),
        ("--low-level dense --form laplace", "--form"),
        ("--precision single", "double"),
        ("--tol nan", "tolerance"),
        ("--max-memory 50MB", "needs about .* but may use 50 MB"),
        ("--checkpoint missing/run.h5", "does not exist"),
        ("--bassis x", "--basis"),
        ("--tol", "requires an argument"),
        ("second.xyz", "extra argument"),
    ],
)
def test_bad_options_get_one_line_before_the_scf(shell, monkeypatch, options, message):
    forbid_scf(monkeypatch)
    status, out, err = shell("run", WATER, "--basis", "cc-pvdz", "--json", *shlex.split(options))
    assert (status, out) == (2, "") and re.fullmatch(f"Error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run frames.xyz --basis sto-3g", "2 frames.*mpccgen scan"),
        ("run sum.xyz --basis sto-3g", "line 4"),
        ("run missing.xyz --basis sto-3g", "missing.xyz"),
        ("run . --basis sto-3g", "directory"),
        (f"run {WATER}", "--basis"),
        (f"fragment {WATER} --basis sto-3g --molden missing/x", "--molden"),
        ("run", "Missing argument"),
        ("rnu", "No such command"),
    ],
)
def test_bad_files_and_commands(shell, monkeypatch, line, message):
    forbid_scf(monkeypatch)
    stretched("frames.xyz", "H", "H", 0.7, 0.8), stretched("sum.xyz", "H", "H", "0.5+0.087")
    status, out, err = shell(*shlex.split(line))
    assert (status, out) == (2, "") and re.fullmatch(f"Error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [
        (["run", "--help"], {"pyscf", "numpy", "sympy", "rich"}),
        (["run", WATER, *VALENCE_FLAGS, "--json"], {"sympy", "opt_einsum", "jinja2", "matplotlib", "dask", "rich"}),
    ],
)
def test_start_up_is_lean(arguments, unneeded):
    run = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True)
    imported = set(re.findall(r"\| +(\w+)", run.stderr))
    assert run.returncode == 0 and "typer" in imported and not imported & unneeded


def test_the_amount_of_memory_named_is_enough():
    command = [*COMMAND, "interaction", WATER_DIMER, "--basis", "6-31g", "--minao", "sto-3g", "--json", "--max-memory"]
    amount = re.search(r"about (\d+) MB", subprocess.run([*command, "1MB"], capture_output=True, text=True).stderr)[1]
    run = subprocess.run([*command, f"{amount} MB"], capture_output=True, check=True)
    assert json.loads(run.stdout)["peak_memory_bytes"] < int(amount) * 1e6


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_resumes(shell, number):
    arguments = ["scan", *[WATER] * 8, *VALENCE_FLAGS, "--checkpoint", "run.h5", "--json"]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    ) as process:
        next(line for line in process.stderr if "iteration   2" in line)
        process.send_signal(number)
        rest = process.stderr.read()
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "same command to resume" in rest and "Traceback" not in rest
    status, out, err = shell(*arguments)
    assert status == 0 and "resumed" in err
    assert [point["e_corr"] for point in json.loads(out)["points"]] == pytest.approx([VALENCE_ENERGY] * 8, abs=1e-6)
    assert [path.name for path in Path().iterdir()] == ["run.h5"]
