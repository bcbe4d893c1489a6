#include "cluster/sharing.h"

#include <errno.h>

#include "crypto/random.h"

bool sharing_is_possible(const uint8_t *disk_id, const uint8_t *other_disk_id)
{
    return !bytes_all(disk_id, HASH_BYTES, 0) && memcmp(disk_id, other_disk_id, HASH_BYTES) == 0;
}

static int swap_mark(const struct disk_holder *holder, uint8_t mark[HASH_BYTES])
{
    struct patience patience = patience_for_silence(NULL, REPLY_MS);
    if (holder->replica)
        return replica_swap_mark(holder->replica, mark, &patience);
    struct message message = {.type = MESSAGE_MARK};
    memcpy(message.mark, mark, HASH_BYTES);
    int rc = peer_send(holder->peer, &message);
    if (rc == 0 && (rc = peer_expect(holder->peer, &message, MESSAGE_MARK, SLOW_REPLY_MS)) == 0)
        memcpy(mark, message.mark, HASH_BYTES);
    return rc;
}

int sharing_check(const struct disk_holder *first, const struct disk_holder *second)
{
    if (!sharing_is_possible(first->disk_id, second->disk_id))
        return 0;
    uint8_t written[HASH_BYTES];
    uint8_t mark[HASH_BYTES];
    random_bytes(written, HASH_BYTES);
    memcpy(mark, written, HASH_BYTES);
    int rc = swap_mark(first, mark);
    memset(mark, 0, HASH_BYTES);
    if (rc == 0 && (rc = swap_mark(second, mark)) == 0 && memcmp(mark, written, HASH_BYTES) == 0)
        return fail(-EBUSY,
                    "it has the same disk open as %s; stop it, and give it a disk of its own",
                    first->name);
    return rc;
}
