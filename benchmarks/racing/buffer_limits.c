/* Preloaded, it caps socket buffers as net.core.rmem_max and wmem_max would, which a network
 * namespace cannot set for itself. The kernel then doubles the value, as it always does. */

#define _GNU_SOURCE
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
    unsigned most = name == SO_RCVBUF ? RMEM_MAX : WMEM_MAX;
    int is_buffer = level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_SNDBUF);
    if (is_buffer && value && length >= sizeof most && *(const unsigned *)value > most) {
        value = &most;
        length = sizeof most;
    }
    return syscall(SYS_setsockopt, fd, level, name, value, length);
}
