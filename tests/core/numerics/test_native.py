"""Arguments of the kernels are checked against the C declarations."""

import ctypes

import numpy as np
import pytest

from spreadlayer.core.numerics import native
from spreadlayer.core.numerics.native import KernelProgram, get_pointer, kernels


def test_program_reads_current_array_values_on_each_run():
    out, source = np.zeros(4), np.zeros(4)
    program = KernelProgram([(kernels.copy_doubles, out, source, 3)])
    source[:] = 1, 2, 3, 4
    program()
    assert out.tolist() == [1, 2, 3, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(4),), "copy_doubles takes 3 arguments, got 2"),
        ((np.zeros(4), 4, 4), "copy_doubles takes 3 arguments, got 4"),
        ((np.zeros(8)[::2], 4), "argument 2 of copy_doubles: .* C-contiguous"),
        ((np.zeros(4, np.float32), 4), "argument 2 of copy_doubles: .* got float32"),
        ((np.zeros(4, np.int64), 4), "argument 2 of copy_doubles: expected c_double"),
        ((4096, 4), "argument 2 of copy_doubles: expected c_double .* got int"),
        ((native.KernelConstants(), 4), "argument 2 of copy_doubles: expected c_double"),
        ((np.zeros(4), 4.0), "argument 3 of copy_doubles: .*float"),
    ],
)
def test_program_rejects_arguments_that_violate_signature(arguments, message):
    with pytest.raises(TypeError, match=message):
        KernelProgram([(kernels.copy_doubles, np.zeros(4), *arguments)])


def test_program_rejects_double_passed_by_value():
    with pytest.raises(TypeError, match="double by value"):
        KernelProgram([(kernels.subtract_scaled, np.zeros(4), np.zeros(4), 4, 0.5)])


def test_direct_call_rejects_raw_address():
    out = np.zeros(4)
    with pytest.raises(ctypes.ArgumentError):
        kernels.copy_doubles(out.ctypes.data, get_pointer(out), 0)


def test_struct_rejects_missing_and_mistyped_members():
    with pytest.raises(TypeError, match="requires"):
        native.EquationsLayout(model=None)
    with pytest.raises(TypeError, match="incompatible types"):
        native.EquationsLayout(model=None, ledger=np.zeros(8, np.int64), initial_ledger=None)


def test_unknown_coefficient_is_rejected():
    with pytest.raises(AttributeError, match="frction"):
        native.KernelConstants(frction=1.0)


def test_struct_size_mismatch_is_rejected(monkeypatch):
    monkeypatch.setitem(native._C_TYPES, "double", ctypes.c_float)
    with pytest.raises(ImportError, match=r"struct Constants has \d+ bytes in C"):
        native._mirror_struct("Constants")(type("Mismatched", (ctypes.Structure,), {}))
