"""Each page's snippets are run in order, in one folder, and its tables are held to the code.

A TOML block that starts with a file's name is written to it. In a shell block, the lines that call
heatmix are run. Python blocks share their names, but one that starts with a file's name is a
quotation, and is held to that file.
"""

import dataclasses
import inspect
import os
import re
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest
from support import ROOT, command, fixed, rod, solve_quietly

import heatmix
from heatmix.problem.heaters import HeaterKeys
from heatmix.problem.keys import FULL_NAMES, KEYS
from heatmix.problem.limits import LimitKeys
from heatmix.problem.measurements import MeasurementKeys
from heatmix.problem.normalise import ColumnKeys
from heatmix.problem.sections import declared
from heatmix.problem.tracking import TrackingKeys
from heatmix.problem.walls import WallKeys

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def words(code):
    return " ".join(code.split())


def output_of(line):
    """What a line of the shell prints. Only one with mpirun needs a shell and processes."""
    if line.startswith("mpirun"):
        done = subprocess.run(line, shell=True, capture_output=True, text=True, timeout=300)
    else:
        call, _, target = line.partition(" > ")
        done = command(*shlex.split(call, comments=True)[1:])
        if target:
            Path(target).write_text(done.stdout)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "l_part.msh").symlink_to(ROOT / "demos" / "l_part.msh")
    text, names, printed = page.read_text(), {}, ""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "toml":
            (path := Path(re.match(r"# (\S+\.toml)", code)[1])).write_text(code)
            heatmix.load(path)
        elif quoted := re.match(r"# (\S+\.py)\n", code):
            assert words(code[quoted.end() :]) in words((ROOT / quoted[1]).read_text())
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^(?:mpirun -n 2 )?heatmix .*", code, re.M):
                printed = output_of(line)
        elif language == "output":
            assert [
                line for line in code.splitlines() if " s to " not in line and line not in printed
            ] == []
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def section(page, heading):
    """The text of a page of the docs from one of its main headings to the next."""
    text = (ROOT / "docs" / page).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def rows(text):
    """The cells of each row of the tables in a text, without their heads."""
    bodies = re.findall(r"^\|---.*\n((?:\|.*\n)+)", text, re.M)
    lines = "".join(bodies).splitlines()
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def first_column(text):
    """Each piece of code in the first cells of the tables in a text."""
    return [code for first, *_ in rows(text) for code in re.findall(r"`([^`]+)`", first)]


def parameters(signature):
    """The names in a call such as `f(a, *, b=1, **c)`."""
    return re.findall(r"(?:\(|, )\**(\w+)", signature)


def declared_parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def test_table_of_keys_has_each_key_as_it_is_declared():
    defaults = {field.name: field.default for field in dataclasses.fields(heatmix.Problem)}
    listed, current = [], None
    for heading, name, meaning, default in rows(section("problem-file.md", "Keys")):
        current, name = heading or current, name.strip("`")
        listed.append(f"{current}.{name}")
        key = KEYS[name]
        assert re.sub(r"\[(.*?)\]\(.*?\)", r"\1", meaning).startswith(key.meaning)
        if key.alternatives:
            assert default == " or ".join(["this", *(f"`{other}`" for other in key.alternatives)])
        else:
            assert (default == "required") == bool(key.required)
        if isinstance(defaults[name], float):
            assert float(default) == defaults[name]
    assert listed == [name for name in FULL_NAMES.values() if "." in name]


@pytest.mark.parametrize(
    ("keys", "headings"),
    [
        (HeaterKeys, ["Heaters and bounds"]),
        (LimitKeys, ["Limits and plans"]),
        (TrackingKeys, ["Tracking"]),
        (MeasurementKeys, ["Measurements", "Tables"]),
    ],
)
def test_tables_of_a_section_have_each_key_as_it_is_declared(keys, headings):
    table = [row for heading in headings for row in rows(section("problem-file.md", heading))]
    meanings = {row[0].strip("`"): row[1] for row in table if re.fullmatch(r"`\w+`", row[0])}
    assert meanings.keys() == declared(keys).keys()
    for name, key in declared(keys).items():
        assert meanings[name].startswith(key.meaning)


@pytest.mark.parametrize(("keys", "heading"), [(WallKeys, "Walls"), (ColumnKeys, "Tables")])
def test_manual_shows_each_key_of_an_inline_table(keys, heading):
    text = section("problem-file.md", heading)
    assert [name for name in declared(keys) if not re.search(rf"\b{name} =|`{name}`", text)] == []


def test_tables_of_the_api_have_each_public_name_with_its_arguments():
    headings = ("Problems", "Solving", "Research", "Errors")
    entries = [code for heading in headings for code in first_column(section("api.md", heading))]
    entries += re.findall(r"^`(\w+\(.*?\))`", section("api.md", "Solution"), re.M)
    names = {re.match(r"\w+", entry)[0] for entry in entries}
    assert names | {"Solution"} == set(heatmix.__all__)  # which has a section of its own
    for entry in entries:
        name, is_call, _ = entry.partition("(")
        if is_call and name != "Problem":  # whose keys have their own table
            assert parameters(entry) == declared_parameters(attrgetter(name)(heatmix))


def test_table_of_a_solution_has_each_method_with_its_arguments():
    entries = first_column(section("api.md", "Solution"))
    methods = inspect.getmembers(heatmix.Solution, inspect.isfunction)
    assert {entry.partition("(")[0]: parameters(entry) for entry in entries} == {
        name: declared_parameters(method) for name, method in methods if name[0] != "_"
    }


def test_tables_of_solve_have_each_option_and_each_key_of_the_json():
    entries = [entry.split()[0] for entry in first_column(section("command.md", "solve"))]
    options = set(re.findall(r"^  (--[\w-]+)", command("solve", "--help").stdout, re.M))
    keys = solve_quietly(rod(**fixed(4))).to_dict()
    assert sorted(entries) == sorted([*options - {"--set", "--json"}, *keys])
