/* What the parts of the primary share. Unless a field says otherwise, the replica's lock guards it.
 */
#pragma once

#include "cluster/registry.h"
#include "cluster/server.h"
#include "primary/primary.h"
#include "replica/scrub.h"

enum phase {
    /* There is no state to offer the backups yet, in this ballot. */
    PHASE_RECOVERING,
    /* Writes are frozen, while the backups take on `offer` in a ballot that is not yet active. */
    PHASE_INSTALLING,
    PHASE_SERVING,
    PHASE_REPLACED,
};

/* The primary's end of its dealings with one configured address. */
struct link {
    struct primary *primary;
    struct thread *thread;
    /* Empty while the link is not in use. */
    char address[ADDRESS_BYTES];
    /* The link's thread owns the connection. Others may only abort it. */
    struct peer *peer;
    /* The process last found there, and whether the present connection is known to be to it. */
    struct identity identity;
    bool identified;
    enum standing standing;
    uint64_t installed_ballot;
    uint64_t failed_ballot;
    /* The last ballot in which the backup refused our state as damaged. */
    uint64_t damage_ballot;
    char problem[REASON_BYTES];

    /* While streaming. */
    uint64_t streams;
    bool backup_stopping;
    struct wants wants;
    /* The last wants answered, and the write with which they were. */
    uint64_t answered_wants;
    uint64_t answered_index;
};

/* What the primary knows of a member of the active configuration, beyond its acknowledgements. */
struct member {
    uint64_t heard_ms;
    /* When it last kept up with the others. */
    uint64_t abreast_ms;
    /* The log no longer waits for it, so it can come back only as a newcomer. */
    bool cut;
    /* A sender is reading the log on its behalf. */
    bool streaming;
    struct state state;
};

/* A connection for fetching damaged blocks. Guarded by `fetch_lock`. */
struct lender {
    char address[ADDRESS_BYTES];
    struct peer *peer;
    uint64_t retry_ms;
};

struct primary {
    /* These do not change once the primary serves. */
    const struct config *config;
    struct identity identity;
    struct patience caller;
    uint32_t faults;
    enum durability durability;
    uint64_t lineage;

    struct replica replica;
    struct registry registry;
    struct scrub scrub;
    struct server *control;

    _Atomic enum phase phase;
    /* It has been active at least once. */
    bool served;
    uint64_t ballot;
    /* The highest ballot of another process that a backup has told us of. */
    _Atomic uint64_t rival_ballot;
    struct offer offer;
    char problem[REASON_BYTES];
    /* Woken when the phase, a link's standing or a link's wants change. */
    struct cond changed;

    struct link links[BACKUPS_MAX];
    struct quorum quorum;
    struct member members[BACKUPS_MAX];
    struct cond acknowledged;

    /* The last flush's ticket, and the write that it waits for. */
    uint64_t ticket;
    uint64_t flush_index;
    /* Under `anchored`: the newest flush that is ready for the matchmaker, and the newest in it. */
    struct acknowledgement anchorable;
    uint64_t anchored_ticket;
    bool anchoring;

    uint64_t flushes;
    uint64_t flush_wait_us;
    uint64_t copied_blocks;
    uint64_t next_complaint_ms;

    struct mutex fetch_lock;
    struct lender lenders[BACKUPS_MAX];

    /* Guarded by `pool_lock`. */
    struct mutex pool_lock;
    struct cond chunk_returned;
    struct chunk *idle_chunks;
    uint32_t chunk_count;
    struct nonce_source nonces;

    /* For the starting thread, then the manager. */
    bool config_is_bad;

    struct thread *manager;
    struct thread *mender;
    /* The first ends the manager and the mender. The second, after the seal, ends the links. */
    atomic_bool closing;
    atomic_bool stopping;
    /* The backups are to checkpoint at the head of the frozen log. */
    bool settling;
};

/* primary.c */

/* Lock held. */
void primary_set_phase(struct primary *primary, enum phase phase);
/* Lock held. Fails all I/O from now on. */
void primary_step_down(struct primary *primary, uint64_t rival_ballot);
/* Fails if the primary was replaced. Needs no lock. */
int primary_check(const struct primary *primary);
/* Lock held. Has the senders send what there is, now. */
void primary_hurry(struct primary *primary);
/* Logs the error text as what the primary waits for, if that is news. */
void primary_note_wait(struct primary *primary);
/* Answers at the control address, if it does not yet. For the starting thread, then the manager. */
int primary_listen(struct primary *primary);

/* recovery.c */

/* Fails only if recovery is sure to. Changes nothing. */
int recovery_foresee(struct primary *primary);
int recovery_run(struct primary *primary);

/* membership.c */

/* Gives the links the config's addresses, and returns those. */
struct address_list membership_reload(struct primary *primary);
/* R7: installs `offer` on the backups in `ballot`, which this node's state is already labelled
 * with, and activates. Fails with -ETIMEDOUT only while no copy is under way. In a recovery, fails
 * with -EBADMSG if too few would take a strict offer. */
int membership_activate(struct primary *primary, const struct offer *offer,
                        struct patience *patience);
/* Reads the record, and steps down unless R9's condition holds. */
int membership_confirm(struct primary *primary, const struct patience *patience);
/* Lock held. How many members are connected and answering. */
uint32_t membership_present(const struct primary *primary);
/* Lock held. Whether damage on this disk may yet be repaired from a member. Until then no backup
 * may take it on: a damaged newcomer could displace the last sound copy. */
bool membership_may_heal(const struct primary *primary);
/* Lock held. Lets the log drop what no member needs. */
void membership_release_log(struct primary *primary);
/* R9: the thread that takes backups in and drops them. */
void membership_manage(void *argument);

/* link.c and stream.c */

void link_run(void *argument);
/* Lock held, and dropped meanwhile. Sends the log from `index` on, until something ends that. */
int link_stream(struct link *link, struct member *member, uint64_t index);

/* repair.c */

/* Replaces what it can of the chunk's damaged blocks, and of `plain` if that is not NULL. */
void repair_read(struct primary *primary, struct chunk *chunk, uint8_t *plain,
                 struct patience *patience);
/* A source's `borrow`, and a scrub_healer. The context is the primary. */
void repair_borrow(void *context, struct chunk *chunk);
int repair_ranges(void *context, const struct wants *wants, struct patience *patience);
/* The thread that answers the backups' wants. */
void repair_mend_backups(void *argument);
