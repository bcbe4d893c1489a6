/* R17: what the record and the nodes' reports add up to. */
#pragma once

#include "admin/view.h"

struct verdict {
    /* One word, and the same in a sentence. */
    const char *condition;
    char summary[ERROR_BYTES];
    /* How many running nodes' disks hold every flushed write, and what one more failure would cost.
     */
    uint32_t copies;
    char next_failure[REASON_BYTES];
};

void verdict_reach(struct verdict *verdict, const struct view *view);
