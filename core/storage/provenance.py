"""The digest of the solver's source, which identifies the physics that a run was simulated with.

Comments, docstrings, type annotations, line breaks and the Python version are ignored, so a clone
and the wheel built from it agree. setup.py runs this file, so it imports only the standard library.
"""

import ast
import ctypes
import fnmatch
import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

#: The digest that release 0.4.0 (commit 757be25) recorded in its runs.
RELEASE_DIGEST = "7376a11d7dab"
#: The digest of a later source with the same equations and statistics as that release, though not
#: the same bits. tests/core/storage/test_release_digest.py checks both digests.
EQUIVALENT_SOURCE_DIGEST = "bde41f53d9eb"
#: The digests of all earlier sources with those equations and statistics.
EARLIER_DIGESTS = (RELEASE_DIGEST, "e6e3c8478a1b", "fd26a16ad42e")

_TYPING_FIELDS = {"annotation", "returns", "type_params"}
_CORE = Path(__file__).parents[1]
_PYTHON_DIRECTORIES = ("physics", "numerics")

#: A C string or character literal, or else a sequence of whitespace and comments.
_C_TOKEN = re.compile(
    rb"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|(?:\s|\\\r?\n|//[^\n]*|/\*.*?\*/)+""", re.DOTALL
)


@cache
def compute_solver_digest() -> str:
    """Return 12 hexadecimal digits that identify the physics, numerics and kernels in use."""
    return _compute_digest([compute_python_digest(_CORE), get_compiled_digest()])


def list_equivalent_digests() -> set[str]:
    """Return the digests whose runs mix with those of this solver, its own included."""
    digest = compute_solver_digest()
    return {digest, *EARLIER_DIGESTS} if digest == EQUIVALENT_SOURCE_DIGEST else {digest}


def compute_python_digest(core_directory: Path) -> str:
    files = [core_directory / "constants.py"]
    for name in _PYTHON_DIRECTORIES:
        files += _list_source_files(core_directory / name, "*.py")
    return _compute_digest(
        f"{path.relative_to(core_directory)} {_normalise_python_source(path)}" for path in files
    )


def compute_kernel_digest(directory: Path = _CORE / "kernels") -> str:
    """Return the digest of the C files in `directory`. setup.py compiles it into the kernels."""
    return _compute_digest(
        f"{path.name} {_normalise_c_source(path)!r}"
        for path in _list_source_files(directory, "*.[ch]")
    )


def get_compiled_digest() -> str:
    """Return the digest of the C files at compile time, regardless of later edits."""
    library = ctypes.CDLL(import_module("spreadlayer.core._kernels").__file__)
    with suppress(ValueError):  # kernels that were compiled without setup.py do not carry it
        return (ctypes.c_char_p.in_dll(library, "source_digest").value or b"").decode().strip()
    return compute_kernel_digest()


def _list_source_files(directory: Path, pattern: str) -> list[Path]:
    """Skip hidden files and dangling symlinks. Raise on an I/O error or a missing directory."""

    def raise_error(error: OSError) -> None:
        raise error

    files = []
    for parent, _, names in directory.walk(on_error=raise_error):
        for name in fnmatch.filter(names, f"[!.]{pattern}"):
            with suppress(FileNotFoundError):
                (parent / name).stat()
                files.append(parent / name)
    return sorted(files)


def _compute_digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]


def _normalise_c_source(path: Path) -> bytes:
    return _C_TOKEN.sub(lambda match: match[1] or b" ", path.read_bytes()).strip()


def _normalise_python_source(path: Path) -> str:
    source = path.read_bytes()
    try:
        return _format_ast(ast.parse(source))
    except SyntaxError, ValueError:  # an invalid file, which cannot be imported
        return repr(source)


def _format_ast(node: object) -> str:
    """Like `ast.dump`, but without the empty fields, in which the versions of Python differ."""
    if isinstance(node, list):
        return ",".join(filter(None, map(_format_ast, node)))
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return ""  # a docstring
    if isinstance(node, ast.JoinedStr):  # some versions pad an f-string with empty strings
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return f"f({_format_ast(parts)})"
    if isinstance(node, ast.TypeAlias):
        return ""
    if isinstance(node, ast.AnnAssign) and node.value is not None:
        return _format_ast(ast.Assign([node.target], node.value))
    fields = (
        (name, _format_ast(value))
        for name, value in ast.iter_fields(node)
        if value is not None and name not in _TYPING_FIELDS
    )
    return f"{type(node).__name__}({' '.join(f'{name}={text}' for name, text in fields if text)})"
