#include "crypto/random.h"

#include <openssl/rand.h>

#include "base/error.h"

void random_bytes(void *bytes, size_t size)
{
    ensure(RAND_priv_bytes_ex(NULL, bytes, size, 0) == 1);
}
