"""Run the Python blocks of a gallery page in the current folder.

    python run.py PAGE.md

It writes page.md there: the page, with what each block printed and the figures that it saved.
"""

import contextlib
import io
import re
import sys
import time
from pathlib import Path


def with_output(page: Path) -> str:
    """Run the blocks in order, and return the page with their output."""
    names: dict[str, object] = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        before = set(Path().glob("*.png"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page, "exec"), names)
        shown = [block[0]]
        if text := printed.getvalue():
            shown.append(f"```text\n{text}```")
        for figure in sorted(set(Path().glob("*.png")) - before):
            shown.append(f"![{figure.stem}](/_build/gallery/{page.stem}/{figure.name})")
        return "\n\n".join(shown)

    return re.sub(r"```python\n(.*?)```", run, page.read_text(encoding="utf-8"), flags=re.DOTALL)


if __name__ == "__main__":
    start, source = time.perf_counter(), Path(sys.argv[1])
    Path("page.md").write_text(with_output(source), encoding="utf-8")
    print(f"ran {source.name} in {time.perf_counter() - start:.0f} s")
