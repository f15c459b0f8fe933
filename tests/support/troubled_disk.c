/* Preloaded, it makes the files under FOLDER behave as on a bad disk. Writes hang while the file
 * HANG exists, and reading the first SLOW_BYTES takes SLOW_SECONDS. The file FELT appears as soon
 * as either has held up a call. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int is_on_the_disk(int fd) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && !strncmp(path, FOLDER, strlen(FOLDER));
}

static void hold_up(double seconds) {
    close(open(FELT, O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
    struct timespec left = {seconds, (seconds - (long)seconds) * 1e9};
    while (nanosleep(&left, &left)) {
    }
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    while (!access(HANG, F_OK) && is_on_the_disk(fd)) {
        hold_up(0.05);
    }
    return syscall(SYS_pwrite64, fd, data, length, offset);
}

ssize_t pread64(int fd, void *data, size_t length, off64_t offset) {
    /* Threads take turns, or several of them would make the disk faster. */
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    static long long slow_left = SLOW_BYTES;
    ssize_t got = syscall(SYS_pread64, fd, data, length, offset);
    if (got > 0 && is_on_the_disk(fd)) {
        pthread_mutex_lock(&turn);
        if (slow_left > 0) {
            slow_left -= got;
            hold_up(got * (SLOW_SECONDS / (double)SLOW_BYTES));
        }
        pthread_mutex_unlock(&turn);
    }
    return got;
}
