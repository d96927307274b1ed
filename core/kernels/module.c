/* An empty Python module, so that the kernels are built and found like any extension.
 * core/numerics/native.py calls them through ctypes, and reads their layout from these lists. */
#include <Python.h>

#include "layer.h"

#define AS_TEXT(name) #name " "
const long call_words = CALL_WORDS, tile_longitudes = TILE_LONGITUDES;
const char *const grid_fields = LOCAL_FIELDS(AS_TEXT) STORED_FIELDS(AS_TEXT);
const char *const stored_fields = STORED_FIELDS(AS_TEXT);
const char *const total_names = TOTALS(AS_TEXT);
#ifdef SOURCE_DIGEST /* from setup.py, for core/storage/provenance.py */
#define VALUE_AS_TEXT(macro) AS_TEXT(macro)
const char *const source_digest = VALUE_AS_TEXT(SOURCE_DIGEST);
#endif

/* The instruction sets that this processor executes, with the fastest first. */
const char *list_instruction_sets(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        return "avx512 avx2 baseline";
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2 baseline";
#endif
    return "baseline";
}

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_kernels"};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModuleDef_Init(&module); }
