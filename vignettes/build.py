"""Run each vignette and write it beside itself as Markdown, with its output and figures.

With --check, run them and write nothing.
"""

import ast
import contextlib
import io
import os
import sys
import warnings
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

HERE = Path(__file__).parent


def run_cell(source, namespace):
    """What a notebook would show as text: prints, warnings and the last expression's value."""
    tree, shown = ast.parse(source), io.StringIO()
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(shown), warnings.catch_warnings(record=True) as caught:
        exec(compile(tree, "<cell>", "exec"), namespace)
        value = eval(compile(ast.Expression(last.value), "<cell>", "eval"), namespace) if last else None
        if value is not None and not isinstance(value, Figure):
            print(repr(value))
    return "".join(f"{warning.category.__name__}: {warning.message}\n" for warning in caught) + shown.getvalue()


def render(script, write):
    parts, namespace, count = [f"<!-- Generated from {script.name} by build.py; edit the script. -->"], {}, 0
    for cell in jupytext.read(script).cells:
        if cell.cell_type != "code":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        if output := run_cell(cell.source, namespace).rstrip():
            parts.append(f"```text\n{output}\n```")
        for number in plt.get_fignums():
            count += 1
            name = f"figures/{script.stem}_{count}.png"
            plt.figure(number).savefig(HERE / name if write else io.BytesIO(), dpi=100)
            parts.append(f"![Figure {count}]({name})")
        plt.close("all")
    if write:
        script.with_suffix(".md").write_text("\n\n".join(parts) + "\n")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    (HERE / "figures").mkdir(exist_ok=True)
    for script in sorted(HERE.glob("[0-9]*.py")):
        if "FRAMINGHAM_CSV" in script.read_text() and "FRAMINGHAM_CSV" not in os.environ:
            print(f"{script.name}: skipped, because FRAMINGHAM_CSV is not set")
            continue
        render(script, "--check" not in sys.argv)
        print(f"{script.name}: ran")
