/* Macros that export a declaration with its source text. core/numerics/native.py builds its ctypes
 * signatures and structures from that text, so Python repeats no declaration. */
#ifndef EXPORT_H
#define EXPORT_H

#define STRINGIFY(...) #__VA_ARGS__
#define JOIN_TOKENS(a, b) a##_##b
#define JOIN(a, b) JOIN_TOKENS(a, b)

/* Begin the definition of a function that Python calls. Each variant exports the address of its
 * own copy. The texts are weak symbols, because every variant defines them. */
#define EXPORT(type, name, ...)                                    \
    __attribute__((weak)) const char *const name##_signature =     \
        STRINGIFY(type result, __VA_ARGS__);                       \
    static type name(__VA_ARGS__);                                 \
    type (*const JOIN(name, VARIANT))(__VA_ARGS__) = name;         \
    static type name(__VA_ARGS__)

/* Define a struct that Python fills. */
#define EXPORT_STRUCT(name, ...)                                                     \
    typedef struct { __VA_ARGS__ } name;                                             \
    __attribute__((weak)) const char *const name##_members = STRINGIFY(__VA_ARGS__); \
    __attribute__((weak)) const long name##_size = sizeof(name)

#endif
