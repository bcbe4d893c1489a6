/* Connections that keep order, as TLS does, but delay, stall, break and can be redirected. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "net/channel.h"
#include "world.h"

#define QUEUE_MAX 8
#define CHANNELS_MAX 512
#define LISTENERS_MAX 16
#define POLL_US 100000

struct packet {
    uint8_t *bytes;
    size_t size;
    uint64_t arrival_us;
};

struct channel {
    const struct process *owner;
    struct channel *other;
    /* On their way to this end. */
    struct packet queue[QUEUE_MAX];
    size_t queued;
    bool aborted;
    /* When this end learns that the other is gone. */
    uint64_t reset_us;
    struct channel *next_pending;
};

struct listener {
    const struct process *owner;
    char address[16];
    struct channel *pending;
    bool aborted;
};

static struct channel *channels[CHANNELS_MAX];
static size_t channel_count;
static struct listener *listeners[LISTENERS_MAX];
static uint64_t cut_until_us[MACHINES][MACHINES];
static uint64_t slow_until_us[MACHINES];
static int routes[MACHINES];
static uint64_t latency_us;

void network_heal(void)
{
    memset(cut_until_us, 0, sizeof cut_until_us);
    memset(slow_until_us, 0, sizeof slow_until_us);
    for (int i = 0; i < MACHINES; i++)
        routes[i] = i;
    for (size_t i = 0; i < channel_count; i++)
        signal_all(channels[i]);
}

void network_reset(void)
{
    channel_count = 0;
    memset(listeners, 0, sizeof listeners);
    network_heal();
    latency_us = 20 + random_scale(10000);
}

void network_partition(int a, int b, uint64_t until_us)
{
    if (a != b)
        cut_until_us[a][b] = cut_until_us[b][a] = until_us;
}

void network_slow_down(int machine, uint64_t until_us)
{
    slow_until_us[machine] = until_us;
}

void network_redirect(int from, int to)
{
    routes[from] = to;
}

static void hang_up(struct channel *channel, uint64_t delay_us)
{
    channel->aborted = true;
    channel->other->reset_us = min_u64(channel->other->reset_us, clock_us() + delay_us);
    signal_all(channel);
    signal_all(channel->other);
}

void channel_abort(struct channel *channel)
{
    hang_up(channel, random_scale(latency_us));
}

void channel_close(struct channel *channel)
{
    if (!channel)
        return;
    if (!channel->aborted)
        channel_abort(channel);
    for (size_t i = 0; i < channel_count; i++)
        if (channels[i] == channel)
            channels[i] = channels[--channel_count];
    while (channel->queued > 0)
        free(channel->queue[--channel->queued].bytes);
}

void network_break_one(void)
{
    struct channel *channel = channel_count ? channels[random_below(channel_count)] : NULL;
    if (channel && channel->owner->machine != OBSERVER &&
        channel->other->owner->machine != OBSERVER)
        hang_up(channel, random_scale(5000000));
}

void network_release(const struct process *process, bool reset)
{
    for (size_t i = channel_count; i-- > 0;) {
        struct channel *channel = channels[i];
        if (channel->owner != process)
            continue;
        hang_up(channel, random_scale(reset ? latency_us : 5000000));
        while (!reset && channel->other->queued > 0 && one_in(2))
            free(channel->other->queue[--channel->other->queued].bytes);
        channel_close(channel);
    }
    for (size_t i = 0; i < LISTENERS_MAX; i++)
        if (listeners[i] && listeners[i]->owner == process)
            listeners[i] = NULL;
}

static int await(const void *object, uint64_t until_us, struct patience *patience)
{
    int rc = patience_check(patience);
    if (rc < 0)
        return fail(rc, "no answer in time");
    if (patience->deadline_ms != FOREVER)
        until_us = min_u64(until_us, patience->deadline_ms * 1000);
    block_on(object, patience->cancelled ? min_u64(until_us, clock_us() + POLL_US) : until_us);
    return 0;
}

static struct channel *channel_new(const struct process *owner)
{
    struct channel *channel = world_alloc(sizeof *channel);
    *channel = (struct channel){.owner = owner, .reset_us = FOREVER};
    ensure(channel_count < CHANNELS_MAX);
    return channels[channel_count++] = channel;
}

int channel_connect(struct channel **channel, const char *address, const uint8_t key[KEY_BYTES],
                    struct patience *patience)
{
    (void)key;
    int from = process_current()->machine;
    int to = from == OBSERVER ? address[0] - '0' : routes[address[0] - '0'];
    sleep_us(random_scale(2 * latency_us));
    while (clock_us() < cut_until_us[from][to]) {
        int rc = await(NULL, clock_us() + POLL_US, patience);
        if (rc < 0)
            return rc;
    }
    for (size_t i = 0; i < LISTENERS_MAX; i++) {
        struct listener *listener = listeners[i];
        if (!listener || listener->owner->machine != to ||
            strcmp(listener->address + 1, address + 1) != 0)
            continue;
        *channel = channel_new(process_current());
        struct channel *far = (*channel)->other = channel_new(listener->owner);
        far->other = *channel;
        far->next_pending = listener->pending;
        listener->pending = far;
        signal_all(listener);
        return 0;
    }
    return fail(-ECONNREFUSED, "cannot connect");
}

static uint64_t passable_us(const struct channel *channel, uint64_t arrival_us)
{
    return max_u64(arrival_us,
                   cut_until_us[channel->owner->machine][channel->other->owner->machine]);
}

int channel_send(struct channel *channel, uint8_t *prefixed, size_t size, struct patience *patience)
{
    struct channel *other = channel->other;
    for (;;) {
        uint64_t reset_us = passable_us(channel, channel->reset_us);
        if (channel->aborted || clock_us() >= reset_us)
            return fail(-ECONNRESET, "the connection broke");
        if (other->aborted)
            return 0;
        if (other->queued < QUEUE_MAX)
            break;
        int rc = await(channel, reset_us, patience);
        if (rc < 0)
            return rc;
    }
    bool slow = clock_us() < slow_until_us[other->owner->machine];
    struct packet packet = {malloc(size), size, clock_us() + random_scale(latency_us)};
    packet.arrival_us += slow ? random_below(500000) : 0;
    ensure(packet.bytes != NULL);
    memcpy(packet.bytes, prefixed + FRAME_PREFIX_BYTES, size);
    other->queue[other->queued++] = packet;
    signal_all(other);
    return 0;
}

int channel_receive(struct channel *channel, uint8_t frame[FRAME_BYTES_MAX], size_t *size,
                    struct patience *patience)
{
    for (;;) {
        uint64_t ready_us = passable_us(channel, channel->queued ? channel->queue[0].arrival_us
                                                                 : channel->reset_us);
        if (channel->aborted || (clock_us() >= ready_us && channel->queued == 0))
            return fail(-ECONNRESET, "the connection broke");
        if (clock_us() >= ready_us)
            break;
        int rc = await(channel, ready_us, patience);
        if (rc < 0)
            return rc;
    }
    *size = channel->queue[0].size;
    memcpy(frame, channel->queue[0].bytes, *size);
    free(channel->queue[0].bytes);
    if (channel->queued == QUEUE_MAX)
        signal_all(channel->other);
    memmove(channel->queue, channel->queue + 1, --channel->queued * sizeof(struct packet));
    return 0;
}

int listener_open(struct listener **listener, const char *address, const uint8_t key[KEY_BYTES])
{
    (void)key;
    size_t free_place = 0;
    while (listeners[free_place])
        ensure(++free_place < LISTENERS_MAX);
    *listener = listeners[free_place] = world_alloc(sizeof **listener);
    (*listener)->owner = process_current();
    text_copy((*listener)->address, sizeof(*listener)->address, address);
    return 0;
}

int listener_accept(struct listener *listener, struct channel **channel)
{
    while (!listener->aborted && !listener->pending)
        block_on(listener, FOREVER);
    if (listener->aborted)
        return -ECANCELED;
    *channel = listener->pending;
    listener->pending = (*channel)->next_pending;
    return 0;
}

void listener_abort(struct listener *listener)
{
    listener->aborted = true;
    signal_all(listener);
}

void listener_close(struct listener *listener)
{
    for (struct channel *channel = listener->pending; channel; channel = channel->next_pending)
        channel_close(channel);
    for (size_t i = 0; i < LISTENERS_MAX; i++)
        if (listeners[i] == listener)
            listeners[i] = NULL;
}
