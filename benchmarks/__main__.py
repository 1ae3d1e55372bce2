"""List every benchmark, with its command and the first line of its docstring.

The modules are read and not imported, since some are slow to import or need other packages.
"""

import ast
from pathlib import Path

ROOT = Path(__file__).parent


def benchmarks() -> dict[str, str]:
    """The summary of each module below a folder that can be run, by the name that runs it."""
    found = {}
    for path in sorted(ROOT.glob("*/**/*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        tests = [ast.unparse(node.test) for node in module.body if isinstance(node, ast.If)]
        if "__name__ == '__main__'" in tests:
            name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
            found[name.removesuffix(".__main__")] = (ast.get_docstring(module) or "").split("\n")[0]
    return found


def main() -> None:
    for name, summary in benchmarks().items():
        print(f"python -m {name}\n    {summary}")


if __name__ == "__main__":
    main()
