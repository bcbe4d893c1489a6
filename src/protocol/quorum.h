/* R8: what the backups of the active configuration have acknowledged. */
#pragma once

#include "protocol/record.h"

struct acknowledgement {
    /* Gap-free prefixes: in the backup's memory, and safe on its disk. */
    uint64_t received;
    uint64_t stable;
    /* Each flush draws the next ticket. A backup echoes the last that it saw, which shows that it
     * answered after that flush began. */
    uint64_t ticket;
};

struct quorum {
    struct configuration configuration;
    uint32_t faults;
    struct acknowledgement marks[BACKUPS_MAX];
};

/* Every backup holds `index`, and has yet to acknowledge any flush. */
void quorum_start(struct quorum *quorum, const struct configuration *configuration, uint32_t faults,
                  uint64_t index);

/* Ignores what comes from another ballot or from a stranger. */
void quorum_acknowledge(struct quorum *quorum, uint64_t ballot, const struct identity *backup,
                        const struct acknowledgement *acknowledgement);

/* Whether f backups have each got at least as far as `needed`, in all three fields. */
bool quorum_covers(const struct quorum *quorum, const struct acknowledgement *needed);
