"""The built manual loads nothing from the network: no font, script, style sheet or image."""

import re
import sys
from pathlib import Path

LOADS = re.compile(r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import )["']?((?:https?:)?//[^"')\s>]+)""")

files = [path for path in Path(sys.argv[1]).rglob("*") if path.suffix in (".html", ".css")]
remote = sorted({address for path in files for address in LOADS.findall(path.read_text("utf-8"))})
assert files and not remote, remote
