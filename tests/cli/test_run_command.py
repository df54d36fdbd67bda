import json
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dorkdask as dk
from dorkdask.cli import main
from dorkdask.cli.cases import CASES
from dorkdask.cli.options import Duration
from dorkdask.cli.plan import plan_for, settings_for

SMALL = "run fisher-kpp --points 40 --members 12 --dt 0.05 --end 0.5 --rank 4 -o out.zarr"
DECAY = "run case/run.toml -o out.zarr"


def stored(store="out.zarr"):
    return dk.open_trajectory(store).load()


def field(ds):
    return ds.field if "field" in ds else xr.dot(ds.modes, ds.coefficients, dim="mode")


def assert_decays(ds, rtol=1e-6):
    exact = ds.x * ds.start * np.exp(-ds.rate * ds.time)
    xr.testing.assert_allclose(field(ds), exact.transpose(*field(ds).dims), rtol=rtol)


def test_flags_give_the_run_that_the_library_gives(cli):
    result = cli(SMALL.replace("--end 0.5", "--seed 3 --save-every 2.5"))
    problem = dk.problems.fisher_kpp(points=40, members=12, seed=3)
    expected = dk.solve(problem, dk.CrankNicolsonLeapfrog(), dt=0.05, rank=4, save_every=2.5)
    xr.testing.assert_allclose(field(stored()), field(expected), rtol=0, atol=1e-12)
    assert "finished" in result.stdout
    assert "step 250/250" in result.stderr


@pytest.mark.parametrize("name", CASES)
def test_every_case_runs_with_its_defaults(cli, name):
    case = CASES[name]
    size = "" if name == "oscillators" else "--points 32"
    assert cli(f"run {name} {size} --end {2 * case.dt} -o out.zarr -q").output == ""
    ds = stored()
    np.testing.assert_allclose(ds.time, [0, 2 * case.dt])
    assert np.isfinite(field(ds)).all()
    steps = np.array([case.build().t_span[1], case.save_every]) / case.dt
    np.testing.assert_allclose(steps, steps.round())


def test_a_cases_defaults_give_way_to_the_flags(cli):
    cli("run fisher-kpp --points 40 --members 5 --dt 0.15 --end 0.9 -o out.zarr")
    np.testing.assert_allclose(stored().time, [0, 0.45, 0.9])
    assert stored().n_modes.max() == 5


@pytest.mark.parametrize("flags", ["", "--full-order"])
def test_a_model_beside_its_run_file_gives_the_exact_solution(cli, flags):
    cli.write_decay()
    cli(f"{DECAY} --members 9 {flags}")
    assert stored().sizes["member"] == 9
    assert ("field" in stored()) == bool(flags)
    assert_decays(stored())


def test_a_table_gives_the_members_and_the_model_gives_the_rest(cli):
    cli.write_decay(run=r"parameters = 'tables\members.csv'")
    cli.write("case/tables/members.csv", "Sweep\nRate;\n0,5;\n\n1,5;\n1;\n")
    assert "3 members with rate from" in cli(DECAY).stderr
    np.testing.assert_array_equal(stored().rate, [0.5, 1.5, 1])
    assert_decays(stored())
    assert "has 3 rows" in cli.error(f"{DECAY} --members 4")


def test_a_table_in_a_flag_starts_from_the_current_folder(cli):
    cli.write_decay(run='parameters = "missing.csv"')
    cli.write("members.csv", "start,rate\n1,1\n2,0.5\n")
    cli(f"{DECAY} --parameters members.csv")
    np.testing.assert_array_equal(stored().start, [1, 2])


def test_a_changed_table_is_not_resumed(cli):
    cli.write_decay()
    cli.write("members.csv", "rate\n1\n0.5\n")
    cli(f"{DECAY} --parameters members.csv --end 0.5")
    cli.write("members.csv", "rate\n1\n0.6\n")
    assert "rate" in cli.error(f"{DECAY} --parameters members.csv --resume")


def test_a_function_gets_its_sizes_and_arguments_and_may_import_a_neighbour(cli):
    cli.write_decay(
        "import dataclasses\n"
        "def build(members, stop, seed=0):\n"
        "    from neighbour import twice\n"
        "    return dataclasses.replace(decay, size=twice(members), t_span=(0, stop), seed=seed)"
    )
    cli.write("case/neighbour.py", "def twice(n): return 2 * n")
    run = 'problem = "model.py:build"\ndt = 0.1\nrank = 1\n[arguments]\n'
    cli.write("case/run.toml", run + "stop = 0.3")
    path = list(sys.path)
    cli(f"{DECAY} --members 2")
    assert (stored().sizes["member"], stored().time[-1]) == (4, 0.3)
    assert sys.path == path
    assert "neighbour" not in sys.modules
    assert "needs the argument 'members'" in cli.error(DECAY)
    cli.write("case/run.toml", run + "stpo = 0.3")
    assert "did you mean 'stop'" in cli.error(DECAY)


def test_a_stopped_run_exits_75_resumes_and_extends(cli):
    cli.write_decay()
    assert "--resume" in cli(f"{DECAY} --walltime 0.001s", code=75).stderr
    assert "stopped" in cli("info out.zarr").stdout
    cli(f"{DECAY} --resume")
    cli(f"{DECAY} --resume --end 1.5")
    np.testing.assert_array_equal(stored().time, [0, 0.5, 1, 1.5])
    assert_decays(stored())
    assert "dt" in cli.error(f"{DECAY} --resume --end 2 --dt 0.1")


def test_only_overwrite_replaces_a_store_and_nothing_replaces_a_folder(cli):
    cli(SMALL)
    before = stored()
    assert "overwrite" in cli.error(SMALL + " --seed 1")
    cli.error(SMALL + " --overwrite --rank 99")
    xr.testing.assert_identical(stored(), before)
    cli(SMALL + " --seed 1 --overwrite")
    assert (stored().rate != before.rate).all()
    cli.write("thesis/chapter.tex", "years of work")
    cli.error(SMALL + " -o thesis --overwrite")
    assert [file.name for file in (cli.folder / "thesis").iterdir()] == ["chapter.tex"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("run fisher_kpp -o out.zarr", 1, "did you mean 'fisher-kpp'"),
        ("run missing.toml -o out.zarr", 1, "cannot read the run file missing.toml"),
        ("run model.py -o out.zarr", 1, "needs a run file"),
        ("run oscillators --points 9 -o out.zarr", 1, "no setting 'points'"),
        ("run lyapunov --points 8 --members 9 -o out.zarr", 1, "no setting 'members'"),
        ("run lyapunov --points 8 --parameters p.csv -o out.zarr", 1, "not an ensemble"),
        (SMALL + " --rank 13", 1, "rank <= 12"),
        (SMALL + " --dt 0.3", 1, "dt"),
        (SMALL + " --end -1", 1, "use end > 0"),
        (SMALL + " --members 1e13", 1, "iB"),
        (SMALL + " --points 1e13", 1, "iB"),
        (SMALL + " --workers 1e9", 1, "one worker for each core"),
        (SMALL + " --dt 0", 2, "not positive"),
        (SMALL + " --dt nan", 2, "not a finite number"),
        (SMALL + " --dt 0,01", 2, "such as 0.5"),
        (SMALL + " --members 20.000", 2, "whole number"),
        (SMALL + " --walltime 30:00", 2, "HH:MM:SS"),
        (SMALL + " --tol 1e-3", 2, "give one"),
        (SMALL + " --resume --overwrite", 2, "give one"),
        (SMALL + " --wait 5", 2, "add --scheduler"),
        ("info out.zarr", 1, "out.zarr"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, line, code, message):
    assert message in cli.error(line, code)
    assert not list(cli.folder.iterdir())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"model": "def broken(:"}, "model.py, line 14: SyntaxError"),
        ({"model": "import absent"}, "model.py, line 14, in <module>: ModuleNotFoundError"),
        ({"model": "raise SystemExit(0)"}, "model.py, line 14, in <module>: SystemExit"),
        ({"model": "decai = decay; del decay"}, "unknown name 'decay'; did you mean 'decai'"),
        ({"model": "decay = 3"}, "gives a int"),
        ({"run": "points = 3"}, "no setting 'points'"),
        ({"run": "[arguments]\nk = 1"}, "go to a function"),
        ({"before_return": "1 / (t < 0.2 or 0)"}, "model.py, line 7, in rhs: ZeroDivisionError"),
        ({"before_return": "u.absent"}, "model.py, line 7, in rhs: AttributeError"),
    ],
)
def test_a_fault_in_the_model_is_named(cli, edit, message):
    cli.write_decay(**edit)
    assert message in cli.error(DECAY)


@pytest.mark.parametrize("text", ["", "rank = 1", "dt = 0.01"])
def test_a_model_needs_no_step_or_rank(cli, text):
    cli.write_decay()
    cli.write("case/run.toml", f'problem = "model.py:decay"\n{text}')
    cli(DECAY)
    assert_decays(stored(), rtol=1e-4)


def test_debug_shows_the_traceback(cli):
    cli.write_decay(before_return="1 / 0")
    result = CliRunner().invoke(main, ["--debug", *DECAY.split()])
    assert result.exit_code == 1
    assert "Traceback" in result.stderr


def test_a_blow_up_names_the_time_and_keeps_the_snapshots(cli):
    cli.write_decay(before_return="u = u * (np.inf if t > 0.62 else 1)")
    assert "0.6" in cli.error(DECAY)
    np.testing.assert_array_equal(stored().time, [0, 0.5])
    assert "failed" in cli("info out.zarr").stdout


def test_a_warning_is_one_line_even_when_quiet(cli):
    cli.write_decay("import warnings; warnings.warn('too\\n  coarse', dk.DorkWarning)")
    assert cli(DECAY + " -q").output == "Warning: too coarse\n"


def test_info_tells_what_was_run_and_what_came_out(cli):
    cli(SMALL)
    ds, text = stored(), cli("info out.zarr").stdout
    for fact in ("x: 40", "member: 12", "2, from 0 to 0.5", "CrankNicolsonLeapfrog", "0.05"):
        assert fact in text
    assert f"{ds.singular_values[-1, 0].item():.3g}" in text
    assert f"{ds.discarded[-1].item():.2g} of the field" in text
    assert json.loads(ds.attrs["dorkdask_versions"])["dorkdask"] in text


def planned(cli, text, **flags):
    cli.write("run.toml", f'problem = "oscillators"\n{text}')
    return plan_for(settings_for("run.toml", flags), full_order=False)


@pytest.mark.parametrize(
    "name",
    [
        "SoDORK",
        "GdDORK",
        "DORK",
        "ProjectedRK",
        "ProjectorSplitting",
        "BUG",
        "IMEX",
        "ExponentialRK",
    ],
)
def test_a_run_file_can_choose_any_integrator(cli, name):
    plan = planned(cli, f'integrator = {{ name = "{name}", order = 1 }}')
    assert plan.how["integrator"] == getattr(dk, name)(1)


@pytest.mark.parametrize(
    ("text", "retraction"),
    [
        ('"Robust"', dk.Robust()),
        ('"SubspaceIteration"', dk.SubspaceIteration()),
        ('"TruncatedSVD"', dk.TruncatedSVD()),
        ('{ name = "ClassicPerturbative", order = "auto" }', dk.ClassicPerturbative("auto")),
        (
            '{ name = "GradientDescent", inner = { name = "Perturbative", order = 2 }, tol = 0.1 }',
            dk.GradientDescent(dk.Perturbative(2), tol=0.1),
        ),
    ],
)
def test_a_run_file_can_choose_any_retraction(cli, text, retraction):
    plan = planned(cli, f'[integrator]\nname = "CrankNicolsonLeapfrog"\nretraction = {text}')
    assert plan.how["integrator"] == dk.CrankNicolsonLeapfrog(retraction)


@pytest.mark.parametrize(
    ("text", "flags", "rank", "tol"),
    [
        ("tol = 1e-3", {"rank": 4}, 4, None),
        ("rank = 4", {"tol": 1e-3}, None, 1e-3),
        ("[rank]\ntol = 0.1\nmax_rank = 9", {"tol": 1e-3}, dk.Adaptive(1e-3, max_rank=9), None),
        ("[rank]\ntol = 0.1\nmax_rank = 9", {"rank": 4}, 4, None),
    ],
)
def test_a_flag_overrides_the_files_rank_rule(cli, text, flags, rank, tol):
    chosen = planned(cli, text, **flags).how
    assert (chosen.get("rank"), chosen.get("tol")) == (rank, tol)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('integrator = "gd-dork"', "did you mean 'GdDORK'"),
        ('integrator = "Robust"', "unknown method 'Robust'"),
        ("[integrator]\norder = 2", 'give name = "..."'),
        ('[integrator]\nname = "BUG"\nordr = 2', "did you mean 'order'"),
        ('[integrator]\nname = "BUG"\norder = 9', "integrator: order=9"),
        ('[integrator]\nname = "BUG"\norder = "2"', "integrator: order='2'"),
        ('[integrator]\nname = "GdDORK"\nretraction = "BUG"', "integrator.retraction: unknown"),
        ('[integrator]\nname = "GdDORK"\ntableau = 3', "keys a and b"),
        ('[integrator]\nname = "GdDORK"\ntableau = { a = "x", b = [1] }', "integrator.tableau"),
        ("[rank]\nmax_rank = 9", "needs the key 'tol'"),
    ],
)
def test_a_faulty_method_is_refused_with_its_place(cli, text, message):
    cli.write("run.toml", f'problem = "oscillators"\n{text}')
    assert message in cli.error("run run.toml -o out.zarr")


@pytest.mark.parametrize("text", ["5400", "5400s", "90m", "90 min", "1.5h", ".0625d", "01:30:00"])
def test_durations(text):
    assert Duration().convert(text, None, None) == 5400
