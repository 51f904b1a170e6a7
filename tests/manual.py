"""Running the examples of a page of the manual."""

import re
import sys
import types


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page, folder, monkeypatch):
    """In order, in one namespace. Returns how many there were."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MPLBACKEND", "agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in (blocks := examples(page)):
        exec(compile(code, str(page), "exec"), vars(module))
    return len(blocks)
