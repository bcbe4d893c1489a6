#pragma once

#include "base/units.h"

/* Unpredictable bytes. Aborts if the system has none to give. */
void random_bytes(void *bytes, size_t size);

static inline uint64_t random_u64(void)
{
    uint64_t value;
    random_bytes(&value, sizeof value);
    return value;
}
