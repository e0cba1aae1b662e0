"""Each page's snippets are run in order, in one folder.

A TOML block that starts with a file's name is written to it. In a shell block, the lines that call
heatmix are run. Python blocks share their names, but one that starts with a file's name is a
quotation, and is held to that file.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import heatmix
from heatmix.problem.values import FULL_NAMES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def words(code):
    return " ".join(code.split())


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
                done = subprocess.run(line, shell=True, capture_output=True, text=True, timeout=300)
                assert done.returncode == 0, done.stderr
                printed = done.stdout
        elif language == "output":
            assert [
                line for line in code.splitlines() if " s to " not in line and line not in printed
            ] == []
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_reference_names_every_key_and_every_public_name():
    assert [
        k for k in FULL_NAMES if f"`{k}`" not in (ROOT / "docs/problem-file.md").read_text()
    ] == []
    assert [
        name for name in heatmix.__all__ if name not in (ROOT / "docs/api.md").read_text()
    ] == []
