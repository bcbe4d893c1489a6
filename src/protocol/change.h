/* Every change that a node may make to the record, and its condition. */
#pragma once

#include "protocol/record.h"

enum change_kind {
    /* R3: takes the ballot after the highest. */
    CHANGE_REGISTER,
    /* R9: the same, by a live primary that will keep its own state. */
    CHANGE_REREGISTER,
    /* R7: makes `configuration` the active one, starting at `position`. */
    CHANGE_ACTIVATE,
    /* R8: records that `position` is stable on f+1 disks. */
    CHANGE_ANCHOR,
    /* R10: a live primary seals `root`. */
    CHANGE_SEAL_OWN,
    /* R10: whoever registered `ballot` seals the `root` that R4 chose. */
    CHANGE_SEAL_CHOSEN,
    /* R11: seals `root` in a new `lineage`, above any ballot up to `ballot`. */
    CHANGE_SALVAGE,
    /* Sets `faults` and `durability`, while the volume is sealed. */
    CHANGE_CONFIGURE,
};

struct change {
    enum change_kind kind;
    struct identity author;
    /* The author's latest ballot, or 0 if it has had none. */
    uint64_t ballot;
    struct position position;
    uint8_t root[HASH_BYTES];
    const struct configuration *configuration;
    uint64_t lineage;
    uint32_t faults;
    enum durability durability;
};

enum change_outcome {
    /* The record was changed, and must now be swapped in. */
    CHANGE_TO_SWAP,
    /* The record already shows this change: an earlier try, of unknown outcome, went through. */
    CHANGE_ALREADY_MADE,
    CHANGE_REFUSED,
};

enum change_outcome change_apply(const struct change *change, struct record *record);

/* R2: the record of a new volume, sealed on the empty tree. */
struct record record_for_new_volume(uint64_t volume_blocks, uint32_t faults,
                                    enum durability durability, uint64_t lineage);

/* R9's condition: the active configuration is this primary's own, and unsealed. */
bool record_is_led_by(const struct record *record, const struct identity *primary);
