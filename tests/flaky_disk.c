/* For LD_PRELOAD: makes selected calls of the C library fail on the files under one directory. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static char directory[4096], operation[32], trace[1 << 22];
static int first_call, last_call, error, call_count, trace_length;
int injected_count;

/* Calls number `from` to `to` of `name`, counted from 0, will fail with errno `number`. */
void configure_errors(const char *root, const char *name, int from, int to, int number) {
    strcpy(directory, root), strcpy(operation, name);
    first_call = from, last_call = to, error = number;
    call_count = trace_length = injected_count = trace[0] = 0;
}

/* One line for each call since `configure_errors`: the operation and the path. */
const char *get_trace(void) { return trace; }

static int should_fail(const char *name, const char *path) {
    if (!*directory || strncmp(path, directory, strlen(directory))) return 0;
    if (trace_length < (int)sizeof trace - 8192)
        trace_length += sprintf(trace + trace_length, "%s %s\n", name, path);
    if (strcmp(name, operation)) return 0;
    int index = call_count++;
    if (index < first_call || index > last_call) return 0;
    injected_count++;
    errno = error;
    return 1;
}

static int should_fail_fd(const char *name, int descriptor) {
    char link[64], path[4096] = {0};
    if (!*directory) return 0;
    sprintf(link, "/proc/self/fd/%d", descriptor);
    return readlink(link, path, sizeof path - 1) > 0 && should_fail(name, path);
}

#define REAL(f) ((__typeof__(&f))dlsym(RTLD_NEXT, #f))
#define WRAP(type, f, parameters, arguments, test, failure) \
    type f parameters { return test ? failure : REAL(f) arguments; }

WRAP(ssize_t, read, (int d, void *b, size_t n), (d, b, n), should_fail_fd("read", d), -1)
WRAP(ssize_t, pread64, (int d, void *b, size_t n, off64_t o), (d, b, n, o),
     should_fail_fd("read", d), -1)
WRAP(ssize_t, write, (int d, const void *b, size_t n), (d, b, n), should_fail_fd("write", d), -1)
WRAP(ssize_t, pwrite64, (int d, const void *b, size_t n, off64_t o), (d, b, n, o),
     should_fail_fd("write", d), -1)
WRAP(int, ftruncate64, (int d, off64_t n), (d, n), should_fail_fd("truncate", d), -1)
WRAP(int, fsync, (int d), (d), should_fail_fd("sync", d), -1)
WRAP(int, fstat64, (int d, struct stat64 *s), (d, s), should_fail_fd("fstat", d), -1)
WRAP(int, stat64, (const char *p, struct stat64 *s), (p, s), should_fail("stat", p), -1)
WRAP(int, lstat64, (const char *p, struct stat64 *s), (p, s), should_fail("stat", p), -1)
WRAP(int, rename, (const char *p, const char *q), (p, q), should_fail("rename", q), -1)
WRAP(int, unlink, (const char *p), (p), should_fail("unlink", p), -1)
WRAP(int, mkdir, (const char *p, mode_t m), (p, m), should_fail("mkdir", p), -1)
WRAP(int, rmdir, (const char *p), (p), should_fail("rmdir", p), -1)
WRAP(DIR *, opendir, (const char *p), (p), should_fail("opendir", p), NULL)
WRAP(struct dirent64 *, readdir64, (DIR *d), (d), should_fail_fd("readdir", dirfd(d)), NULL)

/* A Python that was built against glibc before 2.33 calls these instead of the stat64 family. */
int __xstat64(int version, const char *path, struct stat64 *status) {
    return should_fail("stat", path) ? -1 : fstatat64(AT_FDCWD, path, status, 0);
}

int __lxstat64(int version, const char *path, struct stat64 *status) {
    return should_fail("stat", path) ? -1 : fstatat64(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
}

int __fxstat64(int version, int descriptor, struct stat64 *status) {
    if (should_fail_fd("fstat", descriptor)) return -1;
    return fstatat64(descriptor, "", status, AT_EMPTY_PATH);
}

int open64(const char *path, int flags, ...) {
    va_list arguments;
    va_start(arguments, flags);
    int mode = va_arg(arguments, int);
    va_end(arguments);
    return should_fail("open", path) ? -1 : REAL(open64)(path, flags, mode);
}

/* As on NFS, the descriptor is released even if closing reports an error. */
int close(int descriptor) {
    int is_failing = should_fail_fd("close", descriptor), status = REAL(close)(descriptor);
    if (is_failing) errno = error;
    return is_failing ? -1 : status;
}
