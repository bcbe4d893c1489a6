#include "protocol/change.h"

/* A salvage skips this many ballots, to pass those of a lost record that it could not see. */
#define SALVAGE_BALLOT_STEP UINT64_C(1000000)

struct record record_for_new_volume(uint64_t volume_blocks, uint32_t faults,
                                    enum durability durability, uint64_t lineage)
{
    return (struct record){
        .volume_blocks = volume_blocks,
        .faults = faults,
        .durability = durability,
        .lineage = lineage,
        .sealed = true,
    };
}

bool record_is_led_by(const struct record *record, const struct identity *primary)
{
    return !record->sealed && identity_equal(&record->active.primary, primary);
}

static bool registered_last(const struct change *change, const struct record *record)
{
    return identity_equal(&record->registrant, &change->author);
}

static bool holds_highest_ballot(const struct change *change, const struct record *record)
{
    return record->ballot == change->ballot && registered_last(change, record);
}

static bool raised_ballot_already(const struct change *change, const struct record *record)
{
    return record->ballot > change->ballot && registered_last(change, record);
}

static enum change_outcome raise_ballot(const struct change *change, struct record *record)
{
    record->ballot++;
    record->registrant = change->author;
    return CHANGE_TO_SWAP;
}

static enum change_outcome register_ballot(const struct change *change, struct record *record)
{
    return raised_ballot_already(change, record) ? CHANGE_ALREADY_MADE
                                                 : raise_ballot(change, record);
}

static enum change_outcome activate(const struct change *change, struct record *record)
{
    if (record_is_led_by(record, &change->author) && record->active.ballot == change->ballot)
        return CHANGE_ALREADY_MADE;
    if (!holds_highest_ballot(change, record) ||
        change->configuration->backup_count < record->faults)
        return CHANGE_REFUSED;
    record->active = *change->configuration;
    record->anchor = change->position;
    record->sealed = false;
    memset(record->sealed_root, 0, HASH_BYTES);
    return CHANGE_TO_SWAP;
}

/* Never "already made": even an empty flush must show afresh that its ballot is the highest. */
static enum change_outcome anchor(const struct change *change, struct record *record)
{
    if (!holds_highest_ballot(change, record))
        return CHANGE_REFUSED;
    if (position_before(record->anchor, change->position))
        record->anchor = change->position;
    return CHANGE_TO_SWAP;
}

static enum change_outcome seal(const struct change *change, struct record *record, bool allowed)
{
    if (record->sealed && memcmp(record->sealed_root, change->root, HASH_BYTES) == 0 &&
        position_equal(record->anchor, change->position))
        return CHANGE_ALREADY_MADE;
    if (!allowed)
        return CHANGE_REFUSED;
    record->sealed = true;
    memcpy(record->sealed_root, change->root, HASH_BYTES);
    record->anchor = change->position;
    return raise_ballot(change, record);
}

static enum change_outcome salvage(const struct change *change, struct record *record)
{
    if (record->lineage == change->lineage)
        return CHANGE_ALREADY_MADE;
    uint64_t highest = max_u64(record->ballot, change->ballot);
    record->ballot = (highest / SALVAGE_BALLOT_STEP + 1) * SALVAGE_BALLOT_STEP;
    record->lineage = change->lineage;
    record->salvages++;
    record->active = (struct configuration){0};
    record->sealed = false;
    return seal(change, record, true);
}

/* Raises the ballot, so that a recovery that began under the old settings cannot activate. */
static enum change_outcome configure(const struct change *change, struct record *record)
{
    if (record->faults == change->faults && record->durability == change->durability)
        return CHANGE_ALREADY_MADE;
    if (!record->sealed)
        return CHANGE_REFUSED;
    record->faults = change->faults;
    record->durability = change->durability;
    return raise_ballot(change, record);
}

enum change_outcome change_apply(const struct change *change, struct record *record)
{
    bool leads = record_is_led_by(record, &change->author);
    switch (change->kind) {
    case CHANGE_REGISTER:
        return register_ballot(change, record);
    case CHANGE_REREGISTER:
        return leads ? register_ballot(change, record) : CHANGE_REFUSED;
    case CHANGE_ACTIVATE:
        return activate(change, record);
    case CHANGE_ANCHOR:
        return anchor(change, record);
    case CHANGE_SEAL_OWN:
        return seal(change, record, leads);
    case CHANGE_SEAL_CHOSEN:
        return seal(change, record, holds_highest_ballot(change, record));
    case CHANGE_SALVAGE:
        return salvage(change, record);
    case CHANGE_CONFIGURE:
        return configure(change, record);
    }
    return CHANGE_REFUSED;
}
