"""The ctypes interface to core/kernels.

Signatures and struct members are parsed at import from the declarations that core/kernels/export.h
exports. Arrays are checked once, in `get_pointer`; a call then checks only its pointers' types.
"""

import ctypes
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_library = ctypes.CDLL(import_module("spreadlayer.core._kernels").__file__)

#: OpenMP's `omp_pause_soft`, which releases the thread pool until the next parallel region.
_OMP_PAUSE_SOFT = 1
# A forked child lacks the threads of its parent's pool, so GNU OpenMP would deadlock in it.
if _release_threads := getattr(_library, "omp_pause_resource_all", None):  # OpenMP 5.0
    os.register_at_fork(before=partial(_release_threads, _OMP_PAUSE_SOFT))

_library.list_instruction_sets.restype = ctypes.c_char_p
#: The copies of the kernels that this processor executes, with the fastest first.
INSTRUCTION_SETS: list[str] = _library.list_instruction_sets().decode().split()
#: The copy in use. The environment variable lets the tests run the others.
INSTRUCTION_SET = os.environ.get("SPREADLAYER_TEST_INSTRUCTION_SET", INSTRUCTION_SETS[0])

#: A typed ctypes pointer, which keeps its array alive.
type Pointer = Any

#: The ctypes type for each C type name. `_mirror_struct` adds the structs. `Real` and `Model`
#: depend on the variant, so pointers to them are untyped.
_C_TYPES: dict[str, Any] = {"long": ctypes.c_long, "double": ctypes.c_double}
_C_TYPES |= dict.fromkeys(["void", "Real", "Model"])
_ELEMENT_TYPES: dict[np.dtype[Any], Any] = {
    np.dtype(np.float64): ctypes.c_double,
    np.dtype(np.complex128): ctypes.c_double,
    np.dtype(np.int64): ctypes.c_long,
}


def _read_string(symbol: str) -> str:
    return (ctypes.c_char_p.in_dll(_library, symbol).value or b"").decode()


def _read_integer(symbol: str) -> int:
    return ctypes.c_long.in_dll(_library, symbol).value


def _read_symbol_indices(symbol: str) -> SimpleNamespace:
    names = _read_string(symbol).split()
    return SimpleNamespace(**{name: index for index, name in enumerate(names)})


def _parse_declarations(symbol: str, separator: str) -> list[tuple[str, Any]]:
    """Return the name and ctypes type of each variable, from text such as `const double *a, b`."""
    variables = []
    text = re.sub(r"\b(const|restrict)\b", "", _read_string(symbol))
    for declaration in filter(str.strip, text.split(separator)):
        type_name, declarators = declaration.split(maxsplit=1)
        base = _C_TYPES[type_name]
        for star, name in re.findall(r"(\*?)\s*(\w+)", declarators):
            variables.append((name, ctypes.POINTER(base) if star else base))
    return variables


#: Indices of the grid fields and of the totals, as core/kernels/layer.h lists them.
Field, Total = _read_symbol_indices("grid_fields"), _read_symbol_indices("total_names")
N_TOTALS, STORED_FIELD_COUNT = len(vars(Total)), len(_read_string("stored_fields").split())
LOCAL_FIELD_COUNT = len(vars(Field)) - STORED_FIELD_COUNT
#: The words per entry of a call table: the function's address, then its arguments.
CALL_WORDS = _read_integer("call_words")
#: The longitudes in a tile. core/kernels/grid.h defines the layout.
TILE_LONGITUDES = _read_integer("tile_longitudes")


def get_pointer(array: NDArray[Any]) -> Pointer:
    """Return a pointer to the first element. A complex array counts as pairs of doubles."""
    if array.dtype not in _ELEMENT_TYPES:
        raise TypeError(f"a kernel array must be float64, complex128 or int64, got {array.dtype}")
    if not array.flags.c_contiguous:
        raise TypeError(f"a kernel array must be C-contiguous, got strides {array.strides}")
    return array.ctypes.data_as(ctypes.POINTER(_ELEMENT_TYPES[array.dtype]))


class _Struct(ctypes.Structure):
    """A struct that requires every member by keyword, and keeps its arrays alive.

    `real_type` is the dtype of the arrays that C declares as `Real *`.
    """

    def __init__(self, real_type: DTypeLike = np.float64, /, **members: Any):
        expected = sorted(field[0] for field in self._fields_)
        if sorted(members) != expected:
            raise TypeError(f"{type(self).__name__} requires {expected}, got {sorted(members)}")
        self._members = members
        for name, c_type, *_ in self._fields_:
            value = members[name]
            if c_type is ctypes.c_void_p:
                if value.dtype != real_type or not value.flags.c_contiguous:
                    raise TypeError(f"{name} must be a C-contiguous array of {np.dtype(real_type)}")
                value = value.ctypes.data
            setattr(self, name, get_pointer(value) if isinstance(value, np.ndarray) else value)


def _mirror_struct[T: type[ctypes.Structure]](c_name: str) -> Callable[[T], T]:
    """Return a class decorator that sets `_fields_` to the members of the C struct `c_name`."""

    def set_fields(cls: T) -> T:
        cls._fields_ = _parse_declarations(f"{c_name}_members", ";")
        size = _read_integer(f"{c_name}_size")
        if ctypes.sizeof(cls) != size:
            raise ImportError(
                f"struct {c_name} has {size} bytes in C, but {ctypes.sizeof(cls)} in ctypes"
            )
        _C_TYPES[c_name] = cls
        return cls

    return set_fields


@_mirror_struct("Constants")
class KernelConstants(ctypes.Structure):
    """The coefficients of the equations, in code units. Omitted members are zero."""

    __slots__ = ()  # rejects an unknown member, which ctypes would store as a Python attribute


@_mirror_struct("Grid")
class GridLayout(_Struct):
    """The grid's dimensions, fields and geometry."""


@_mirror_struct("Fourier")
class FourierLayout(_Struct):
    """The tables of the transform along longitude."""


@_mirror_struct("Legendre")
class LegendreLayout(_Struct):
    """The tables of the transform along latitude."""


@_mirror_struct("Channel")
class Channel(_Struct):
    """One field of a transform, and its rows of coefficients."""


@_mirror_struct("Pass")
class GridPass(_Struct):
    """Synthesis, a pointwise kernel, and analysis. Calling the pass runs it."""

    #: The variant for which the pass is laid out.
    kernels: KernelVariant

    def __call__(self) -> None:
        self.kernels.run_pass(self)


@_mirror_struct("Stepper")
class StepperLayout(_Struct):
    """The arrays of a Runge–Kutta step."""


@_mirror_struct("Equations")
class EquationsLayout(_Struct):
    """The model and the ledger, for core/kernels/stage.h."""


class KernelVariant:
    """One compiled copy of the kernels, whose grid values have the dtype `real_type`.

    The exported C functions are attributes, each given its signature at first access.
    """

    def __init__(self, name: str, real_type: type[np.floating]):
        self._name, self.real_type = name, real_type
        #: The values in a vector, and the latitudes in a strip.
        self.lanes = _read_integer(f"lanes_{name}")
        self.strip_width = 2 * self.lanes

    def __getattr__(self, name: str) -> Any:
        address = ctypes.c_size_t.in_dll(_library, f"{name}_{self._name}").value
        types = [c_type for _, c_type in _parse_declarations(f"{name}_signature", ",")]
        function: Any = ctypes.CFUNCTYPE(*types)(address)
        function.__name__ = name
        setattr(self, name, function)
        return function


#: Only this variant has the functions of core/kernels/spectral.h.
kernels = KernelVariant(INSTRUCTION_SET, np.float64)
#: The baseline has no variant in single precision.
single_precision_kernels = (
    kernels
    if INSTRUCTION_SET == "baseline"
    else KernelVariant(f"{INSTRUCTION_SET}_single", np.float32)
)


def get_address(function: Any) -> int:
    """Return the address of an attribute of `kernels`."""
    return ctypes.c_size_t.from_buffer(function).value


def allocate_aligned_zeros(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that are aligned to a cache line, for the vector loads."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    # Large arrays are aligned to the huge pages that NumPy requests for them.
    alignment = 2**21 if size > 2**21 else 64
    buffer = np.zeros(size + 2 * alignment, np.uint8)
    start = -buffer.ctypes.data % alignment
    return buffer[start : start + size].view(dtype).reshape(shape)


#: A C function that has `argtypes`, then its arguments: integers, arrays or structs.
KernelCall = tuple[Any, ...]


class KernelProgram:
    """A sequence of calls, checked against their signatures once, at construction.

    Arrays and structs are passed by address, so each run reads their current values.
    """

    def __init__(self, calls: Iterable[KernelCall]):
        self._calls = list(calls)  # keeps the arguments alive
        table = np.zeros((len(self._calls), CALL_WORDS), np.int64)
        for row, (function, *arguments) in zip(table, self._calls, strict=True):
            name, types = function.__name__, function.argtypes
            if len(arguments) != len(types):
                raise TypeError(f"{name} takes {len(types)} arguments, got {len(arguments)}")
            row[0] = get_address(function)
            for index, (argument, c_type) in enumerate(zip(arguments, types, strict=True), 1):
                try:
                    row[index] = _encode_argument(argument, c_type)
                except TypeError as error:
                    raise TypeError(f"argument {index} of {name}: {error}") from None
        self._table = get_pointer(table)

    def __call__(self) -> None:
        kernels.run_program(self._table, len(self._calls))


def _encode_argument(argument: Any, c_type: Any) -> int:
    """Return `argument` as an integer or an address, or raise if it is not of `c_type`."""
    if c_type is ctypes.c_double:
        raise TypeError("a call table cannot pass a double by value")
    if c_type is ctypes.c_long:
        return ctypes.c_long(argument).value
    if isinstance(argument, np.ndarray):
        argument = get_pointer(argument).contents
    if not isinstance(argument, c_type._type_):
        raise TypeError(f"expected {c_type._type_.__name__} *, got {type(argument).__name__}")
    return ctypes.addressof(argument)
