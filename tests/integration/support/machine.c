/* A machine whose clock and disk lie, for one process. The tests load this with LD_PRELOAD.
 *
 * FAULTY_MACHINE names a folder. Its file `controls` holds two 64-bit numbers, which a test may change
 * at any time: the seconds to add to the wall clock, and the length that no file may be written beyond
 * (0 for any). For each file with writes that are not synced yet, the folder has a file named after its
 * inode with the bytes that those writes replaced, from which a test can undo them as a power cut would.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { CLOCK_ERROR, LONGEST_FILE, CONTROLS };

static const char *folder;
static const volatile int64_t *controls;
static int (*real_clock_gettime)(clockid_t, struct timespec *);

__attribute__((constructor)) static void start(void) {
    char path[4096];
    folder = getenv("FAULTY_MACHINE");
    snprintf(path, sizeof path, "%s/controls", folder);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    void *mapped = mmap(NULL, CONTROLS * sizeof(int64_t), PROT_READ, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) abort();
    close(file);
    controls = mapped;
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (!real_clock_gettime) return (int)syscall(SYS_clock_gettime, clock, time);
    int outcome = real_clock_gettime(clock, time);
    if (clock == CLOCK_REALTIME) time->tv_sec += controls[CLOCK_ERROR];
    return outcome;
}

static void undo_file_of(int file, char *path, size_t room) {
    struct stat about;
    if (fstat(file, &about) != 0) abort();
    snprintf(path, room, "%s/%llu", folder, (unsigned long long)about.st_ino);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
    if (controls[LONGEST_FILE] > 0 && offset + (off64_t)length > controls[LONGEST_FILE]) {
        errno = ENOSPC;
        return -1;
    }
    /* The offset, the length, and the bytes that are there now: zeros beyond the file's end. */
    size_t size = 2 * sizeof(int64_t) + length;
    int64_t *record = calloc(1, size);
    record[0] = offset;
    record[1] = (int64_t)length;
    char path[4096];
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    int readable = open(path, O_RDONLY | O_CLOEXEC);
    if (pread64(readable, record + 2, length, offset) < 0) abort();
    close(readable);
    undo_file_of(file, path, sizeof path);
    int undo = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (write(undo, record, size) < 0) abort();
    close(undo);
    free(record);
    return syscall(SYS_pwrite64, file, bytes, length, offset);
}

static int sync_with(long call, int file) {
    int outcome = (int)syscall(call, file);
    if (outcome == 0) {
        char path[4096];
        undo_file_of(file, path, sizeof path);
        unlink(path);
    }
    return outcome;
}

int fsync(int file) { return sync_with(SYS_fsync, file); }

int fdatasync(int file) { return sync_with(SYS_fdatasync, file); }
