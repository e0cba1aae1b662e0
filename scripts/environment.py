"""Build environment.yml in .venv, as `conda env create` would. install.sh runs this."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import rattler
import yaml

ROOT = Path(__file__).resolve().parent.parent
PREFIX = ROOT / ".venv"


def clear_the_way() -> None:
    """Conda's packages cannot go into a virtual environment of pip's."""
    if not (PREFIX / "pyvenv.cfg").exists():
        return
    if (PREFIX / "installed").exists():  # the Makefile's mark, so it holds nothing of the user's
        shutil.rmtree(PREFIX)
        return
    aside = PREFIX.replace(tempfile.mkdtemp(prefix=".venv-", dir=ROOT))
    print(f"heatmix: make did not build .venv, so it is now {aside.name}", file=sys.stderr)


async def install_from_conda(channels: list[str], specs: list[str]) -> None:
    records = await rattler.solve(
        [channel for channel in channels if channel != "nodefaults"],
        [rattler.MatchSpec(spec) for spec in specs],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    print(f"heatmix: installing {len(records)} packages in .venv", file=sys.stderr)
    await rattler.install(records, PREFIX, execute_link_scripts=False, show_progress=False)


def install_from_pip(requirements: list[str]) -> None:
    pip = [PREFIX / "bin" / "python", "-m", "pip", "install", "--quiet"]
    pip += ["--disable-pip-version-check", "--root-user-action=ignore"]
    subprocess.run([*pip, *requirements], check=True)
    subprocess.run([*pip, "--no-deps", "--no-build-isolation", "--editable", ROOT], check=True)


def compile_bytecode() -> None:
    """conda does this and rattler does not. Where Python may not keep it, every start would."""
    command = [PREFIX / "bin" / "python", "-W", "ignore", "-m", "compileall", "-qq", "-j0"]
    subprocess.run([*command, *PREFIX.glob("lib/python3.??/site-packages")], check=False)


def write_activation_scripts() -> None:
    """Those of a virtual environment serve, since heatmix needs only the PATH."""
    builder = venv.EnvBuilder(prompt="heatmix")
    builder.setup_scripts(builder.ensure_directories(str(PREFIX)))


def main() -> None:
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    *specs, last = environment["dependencies"]
    clear_the_way()
    asyncio.run(install_from_conda(environment["channels"], specs))
    install_from_pip(last["pip"])
    compile_bytecode()
    write_activation_scripts()


if __name__ == "__main__":
    try:
        main()
    except Exception as error:  # rattler's errors have no common base
        sys.exit(f"heatmix: .venv could not be built: {error}")
