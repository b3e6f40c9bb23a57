"""Build the wheel, install it with no extras, and run the demo outside the checkout."""

import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (wheel,) = folder.glob("xcolloc-*.whl")
        if "xcolloc/py.typed" not in zipfile.ZipFile(wheel).namelist():
            sys.exit("The wheel lacks xcolloc/py.typed.")
        venv.create(folder / "env", with_pip=True)
        programs = folder / "env" / "bin"
        run(programs / "python", "-m", "pip", "install", "--quiet", "--no-compile", wheel)
        run(programs / "xcolloc", "demo", "--output", "demo")
        if not list((folder / "demo").glob("*.nc")):
            sys.exit("The demo wrote no netCDF file.")


if __name__ == "__main__":
    main()
