"""The code blocks of the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"(<!-- not run: .+? -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def python_blocks(page):
    """Return a page's blocks to run, compiled so that a traceback gives the page's own lines."""
    text = page.read_text(encoding="utf-8")
    found = []
    for match in _BLOCK.finditer(text):
        code = compile("\n" * text.count("\n", 0, match.start(2)) + match[2], str(page), "exec")
        if not match[1]:  # one that is not run must still be Python
            found.append(code)
    return found
