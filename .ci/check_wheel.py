"""The wheel holds every source file and nothing else, and it is the wheel that Python now imports."""

import sys
import zipfile
from pathlib import Path

import epiocp

ROOT = Path(__file__).parents[1]

packed = {name for name in zipfile.ZipFile(sys.argv[1]).namelist() if ".dist-info/" not in name}
wanted = {path.relative_to(ROOT).as_posix() for path in (ROOT / "epiocp").rglob("*.py")} | {"epiocp/py.typed"}
wanted |= {f"epiocp/{path.relative_to(ROOT).as_posix()}" for path in (ROOT / "problems").rglob("*.py")}
assert packed == wanted, f"left out: {sorted(wanted - packed)}; not wanted: {sorted(packed - wanted)}"
assert "site-packages" in epiocp.__file__, epiocp.__file__
for name in epiocp.__all__:
    getattr(epiocp, name)
