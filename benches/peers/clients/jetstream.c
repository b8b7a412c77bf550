/* Load for a stream with three replicas on file, which each process reads by an ordered consumer. */
#include <nats/nats.h>

#include "load.h"

static jsCtx *context;
static natsSubscription *subscription;
static const char *subject;

static void on_refusal(jsCtx *from, jsPubAckErr *error, void *closure) {
    (void)from, (void)closure;
    fail(error->ErrText ? error->ErrText : "a message was not acknowledged");
}

static void pause_and_retry(void) {
    check_patience();
    nats_Sleep(100);
}

static void open_transport(const char *name) {
    natsOptions *settings;
    natsConnection *connection;
    natsOptions_Create(&settings);
    natsOptions_SetURL(settings, "nats://127.0.0.1:4222");
    while (natsConnection_Connect(&connection, settings) != NATS_OK) pause_and_retry();

    jsOptions options;
    jsOptions_Init(&options);
    options.PublishAsync.ErrHandler = on_refusal;
    options.Wait = 2000;
    natsConnection_JetStream(&context, connection, &options);

    /* One stream serves every run, and keeps as much as redy's log does. */
    const char *subjects[] = {"bench.*"};
    static char topic[64];
    snprintf(topic, sizeof topic, "bench.%s", name);
    subject = topic;
    jsStreamConfig stream;
    jsStreamConfig_Init(&stream);
    stream.Name = "bench", stream.Subjects = subjects, stream.SubjectsLen = 1;
    stream.Replicas = 3, stream.Storage = js_FileStorage, stream.MaxBytes = 1 << 30;
    while (js_AddStream(NULL, context, &stream, NULL, NULL) != NATS_OK) pause_and_retry();

    /* A new stream takes a moment to find its leader. */
    while (js_Publish(NULL, context, "bench.probe", "", 0, NULL, NULL) != NATS_OK) pause_and_retry();

    jsSubOptions consumer;
    jsSubOptions_Init(&consumer);
    consumer.Ordered = true, consumer.Config.DeliverPolicy = js_DeliverNew;
    while (js_SubscribeSync(&subscription, context, subject, NULL, &consumer, NULL) != NATS_OK) {
        pause_and_retry();
    }
    natsSubscription_SetPendingLimits(subscription, -1, -1);
}

static bool try_send(const void *message, size_t size) {
    return js_PublishAsync(context, subject, message, (int)size, NULL) == NATS_OK;
}

/* The acknowledgement, which is no later than the delivery that redy is timed to. */
static void send_and_wait(const void *message, size_t size) {
    if (js_Publish(NULL, context, subject, message, (int)size, NULL, NULL) != NATS_OK) {
        fail("a message was not acknowledged");
    }
}

static void receive(bool wait) {
    natsMsg *message;
    for (int64_t millis = wait ? 5 : 0; natsSubscription_NextMsg(&message, subscription, millis) == NATS_OK;
         millis = 0) {
        take(natsMsg_GetData(message));
        natsMsg_Destroy(message);
    }
    check_patience();
}
