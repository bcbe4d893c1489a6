/* What replica.c needs of jobs.c, which has the replica's functions that use the store. */
#pragma once

#include "replica/replica.h"

/* Lock held, and the store idle. Brings the replica's state and marks up to the store's. */
void jobs_publish(struct replica *replica);

/* Lock held. One patience_wait(), for which a disk that is only slow counts as progress. */
int jobs_await(struct replica *replica, struct cond *cond, struct patience *patience);
