/* Load for a closed process group, in agreed order. */
#include <corosync/cpg.h>
#include <poll.h>
#include <unistd.h>

#include "load.h"

static cpg_handle_t handle;
static struct pollfd events = {.events = POLLIN};

static void on_message(cpg_handle_t from, const struct cpg_name *group, uint32_t node, uint32_t pid,
                       void *message, size_t size) {
    (void)from, (void)group, (void)node, (void)pid, (void)size;
    take(message);
}

static void open_transport(const char *name) {
    cpg_callbacks_t callbacks = {.cpg_deliver_fn = on_message};
    struct cpg_name group = {.length = (uint32_t)strlen(name)};
    snprintf(group.value, sizeof group.value, "%s", name);
    while (cpg_initialize(&handle, &callbacks) != CS_OK) check_patience(), usleep(50000);
    while (cpg_join(handle, &group) != CS_OK) check_patience(), usleep(50000);
    cpg_fd_get(handle, &events.fd);
}

static bool try_send(const void *message, size_t size) {
    const struct iovec part = {(void *)message, size};
    return cpg_mcast_joined(handle, CPG_TYPE_AGREED, &part, 1) == CS_OK;
}

static void send_and_wait(const void *message, size_t size) {
    const uint64_t before = own_delivered;
    while (!try_send(message, size)) receive(true);
    while (own_delivered == before) receive(true);
}

static void receive(bool wait) {
    if (wait && poll(&events, 1, 5) == 0) check_patience();
    if (cpg_dispatch(handle, CS_DISPATCH_ALL) == CS_ERR_LIBRARY) fail("Corosync has gone");
}
