"""The install script, on systems that the wheel does not serve."""

import os
import subprocess

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("answer", "named"), [("echo glibc 2.28", "has glibc 2.28"), ("exit 1", "has no glibc")]
)
def test_old_or_other_libc_is_named_before_anything_is_installed(answer, named, tmp_path):
    (getconf := tmp_path / "getconf").write_text(f"#!/bin/sh\n{answer}\n")
    getconf.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    script = ["sh", ROOT / "scripts" / "install.sh"]
    done = subprocess.run(script, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "needs glibc 2.34" in done.stderr
    assert named in done.stderr
