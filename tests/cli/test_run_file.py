import os
from pathlib import Path

import pytest

from dorkdask import DorkError
from dorkdask.cli.runfile import MAX_BYTES, MAX_DEPTH, ModelReference, Settings, read_run_file

CLEAN = """\
problem = "models/mine.py:logistic"  # Größe
parameters = "data/members.csv"
members = 1000
dt = 0.01
tol = 1e-6

[integrator]
name = "GdDORK"
"""
START = 'problem = "fisher-kpp"\n'


def read(folder, content):
    path = folder / "run.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_run_file(path)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "literal backslashes": CLEAN.replace('"', "'").replace("/", "\\"),
    "doubled backslashes": CLEAN.replace("/", "\\\\"),
    "count with an exponent": CLEAN.replace("1000", "1e3"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_run_file_as_people_save_it_gives_the_clean_settings(tmp_path, content):
    assert read(tmp_path, content) == Settings(
        ModelReference(tmp_path / "models" / "mine.py", "logistic"),
        parameters=tmp_path / "data" / "members.csv",
        members=1000,
        dt=0.01,
        tol=1e-6,
        integrator={"name": "GdDORK"},
    )


def test_absolute_and_home_paths_do_not_start_from_the_run_file(tmp_path):
    settings = read(tmp_path, "problem = '/srv/m.py:f'\nparameters = '~/p.csv'")
    assert settings.problem.path == Path("/srv/m.py")
    assert settings.parameters == Path.home() / "p.csv"


REFUSED = {
    "empty": ("", "'problem' is missing"),
    "misspelt": (START + "save-every = 1", "unknown key 'save-every'; did you mean 'save_every'"),
    "capitals": (START + "DT = 1", "did you mean 'dt'"),
    "below a heading": (
        START + '[integrator]\nname = "BUG"\ndt = 0.1',
        r"'dt' stands in the table \[integrator\]; move it above",
    ),
    "rank and tol": (START + "rank = 3\ntol = 1e-3", "keep one"),
    "zero step": (START + "dt = 0", "dt = 0 is not positive"),
    "nan": (START + "dt = nan", "finite"),
    "huge integer": (START + "end = " + "9" * 400, "finite"),
    "quoted number": (START + 'dt = "0.1"', "without quotes"),
    "boolean": (START + "rank = true", "not a number"),
    "fraction": (START + "members = 2.5", "whole number >= 1"),
    "thousands point": (START + "members = 20.000", "20.0.*without a point"),
    "negative seed": (START + "seed = -1", "whole number >= 0"),
    "nonlinear": (START + 'nonlinear = "sample"', "did you mean 'sampled'"),
    "model without a name": ('problem = "model.py"', "model.py:name"),
    "parameters as a table": (START + "[parameters]\na = 1", "parameters = "),
    "decimal comma": (START + "dt = 0,01", "line 2.*decimal point"),
    "bare point": (START + "dt = .01", "line 2.*digit on each side"),
    "bare text": ("problem = fisher-kpp", "line 1.*between quotes"),
    "typographic quotes": ("problem = “fisher-kpp”", "line 1.*straight quotes"),
    "title": ("My run\n" + START, "line 1.*comment with #"),
    "twice": (START + "dt = 1\ndt = 2\n", "line 3.*once"),
    "bad escape": (START + r'parameters = "data\members.csv"', "line 2.*forward slashes"),
    "silent escape": (START + r'parameters = "data\table.csv"', "control character"),
    "code page": (CLEAN.encode("cp1252"), "line 1: byte 0xf6.*UTF-8"),
    "too large": (START + "#" * MAX_BYTES, "64.00 kiB, the limit for a run file"),
    "deep arrays": (START + "arguments.a = " + "[" * 9000 + "]" * 9000, "more than 12 deep"),
    "deep key": (START + "a" + ".a" * 30000 + " = 1", "more than 12 deep"),
    "deep heading": (START + "[a" + ".a" * 30000 + "]", "more than 12 deep"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_faulty_run_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(DorkError, match=f"run.toml.*{message}"):
        read(tmp_path, content)


@pytest.mark.skipif(os.name == "nt", reason="such a path exists on Windows")
@pytest.mark.parametrize("path", [r"C:\runs\model.py", "C:/runs/model.py", r"\\nas\runs\model.py"])
def test_a_place_on_a_windows_machine_is_named_as_such(tmp_path, path):
    with pytest.raises(DorkError, match=r"Windows machine.*such as model\.py"):
        read(tmp_path, f"problem = '{path}:name'")


def test_the_stated_depth_is_the_limit(tmp_path):
    def nested(depth):
        return START + "[arguments]\na = " + "[" * (depth - 1) + "]" * (depth - 1)

    assert "a" in read(tmp_path, nested(MAX_DEPTH)).arguments
    with pytest.raises(DorkError, match="deep"):
        read(tmp_path, nested(MAX_DEPTH + 1))


def test_a_long_list_of_numbers_is_not_taken_for_a_deep_key(tmp_path):
    settings = read(tmp_path, START + f"[arguments]\nweights = [\n{'0.5, ' * 500}]")
    assert settings.arguments == {"weights": [0.5] * 500}
