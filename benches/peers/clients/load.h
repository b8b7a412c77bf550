/* What the clients of Corosync and JetStream share. They do what `redy bench` does.
 *
 * usage: CLIENT flood|one|listen PROCESSES SIZE SECONDS NAME
 */
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>

/* Each client supplies these. */
static void open_transport(const char *name);
/* Returns false if there is no room just now. */
static bool try_send(const void *message, size_t size);
/* Sends a message, and returns once it is confirmed. */
static void send_and_wait(const void *message, size_t size);
/* Gives waiting messages to take(), after waiting a moment for one if `wait` is set. */
static void receive(bool wait);

enum { MAX_PROCESSES = 64, MAX_SAMPLES = 1 << 20, WINDOW = 4096, BURST = 256, PATIENCE = 120 };
static const uint64_t HELLO = UINT64_MAX, END = UINT64_MAX - 1;

struct stamp {
    uint64_t process, number;
};

static struct stamp senders[MAX_PROCESSES];
static size_t met, ended;
static uint64_t me, delivered, own_delivered, order;
static double give_up_at;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static _Noreturn void fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(1);
}

static void check_patience(void) {
    if (now() > give_up_at) fail("gave up waiting");
}

static void take(const void *message) {
    struct stamp stamp;
    memcpy(&stamp, message, sizeof stamp);
    size_t index = 0;
    while (index < met && senders[index].process != stamp.process) index++;
    if (index == MAX_PROCESSES) fail("too many processes");
    if (index == met) senders[met++].process = stamp.process;
    ended += stamp.number == END;
    if (stamp.number >= END) return;
    if (stamp.number != senders[index].number++) fail("a message came out of order");
    order = ((order << 5 | order >> 59) ^ stamp.process ^ stamp.number) * 0x9e3779b97f4a7c15;
    delivered++;
    own_delivered += stamp.process == me;
}

static void send_signal(uint64_t number) {
    const struct stamp stamp = {me, number};
    while (!try_send(&stamp, sizeof stamp)) receive(true);
}

static void meet(size_t processes) {
    size_t greeted = 0;
    send_signal(HELLO);
    while (greeted < processes) {
        receive(true);
        if (greeted < met) {
            greeted = met;
            send_signal(HELLO);
        }
    }
}

static void flood(struct stamp *message, size_t size, double until) {
    while (now() < until) {
        int sent = 0;
        while (sent < BURST && message->number - own_delivered < WINDOW && try_send(message, size)) {
            message->number++;
            sent++;
        }
        receive(sent < BURST);
    }
}

static int by_value(const void *a, const void *b) {
    const double x = *(const double *)a, y = *(const double *)b;
    return (x > y) - (x < y);
}

/* Returns the median latency in microseconds. */
static double one_at_a_time(struct stamp *message, size_t size, double until) {
    static double samples[MAX_SAMPLES];
    for (; message->number < MAX_SAMPLES && now() < until; message->number++) {
        const double began = now();
        send_and_wait(message, size);
        samples[message->number] = now() - began;
        receive(false);
    }
    qsort(samples, message->number, sizeof *samples, by_value);
    return samples[message->number / 2] * 1e6;
}

int main(int argc, char **argv) {
    if (argc != 6) fail("usage: CLIENT flood|one|listen PROCESSES SIZE SECONDS NAME");
    const size_t processes = strtoul(argv[2], NULL, 10), size = strtoul(argv[3], NULL, 10);
    struct stamp *message = calloc(1, size + sizeof *message);
    if (!message || getrandom(&me, sizeof me, 0) != sizeof me) fail("cannot start");
    message->process = me;
    give_up_at = now() + PATIENCE;
    open_transport(argv[5]);
    meet(processes);

    const double began = now(), until = began + strtod(argv[4], NULL);
    const double median = strcmp(argv[1], "one") == 0 ? one_at_a_time(message, size, until) : 0;
    if (strcmp(argv[1], "flood") == 0) flood(message, size, until);
    send_signal(END);
    while (ended < processes) receive(true);
    printf("{\"messages_per_second\":%f,\"order\":\"%llx\",\"latency_us\":{\"p50\":%f}}\n",
           (double)delivered / (now() - began), (unsigned long long)order, median);
    free(message);
    return 0;
}
