#include "protocol/quorum.h"

void quorum_start(struct quorum *quorum, const struct configuration *configuration, uint32_t faults,
                  uint64_t index)
{
    *quorum = (struct quorum){.configuration = *configuration, .faults = faults};
    for (uint32_t i = 0; i < configuration->backup_count; i++)
        quorum->marks[i] = (struct acknowledgement){.received = index, .stable = index};
}

void quorum_acknowledge(struct quorum *quorum, uint64_t ballot, const struct identity *backup,
                        const struct acknowledgement *acknowledgement)
{
    int member = configuration_find(&quorum->configuration, backup);
    if (member < 0 || ballot != quorum->configuration.ballot)
        return;
    struct acknowledgement *marks = &quorum->marks[member];
    marks->received = max_u64(marks->received, acknowledgement->received);
    marks->stable = max_u64(marks->stable, acknowledgement->stable);
    marks->ticket = max_u64(marks->ticket, acknowledgement->ticket);
}

bool quorum_covers(const struct quorum *quorum, const struct acknowledgement *needed)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < quorum->configuration.backup_count; i++) {
        const struct acknowledgement *marks = &quorum->marks[i];
        count += marks->received >= needed->received && marks->stable >= needed->stable &&
                 marks->ticket >= needed->ticket;
    }
    return count >= quorum->faults;
}
