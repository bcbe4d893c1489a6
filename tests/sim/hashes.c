/* Remembers the hashes of tree pages. Every node hashes the same pages again and again, which would
 * otherwise be much of a run's time. The linker sends the engine's calls here. */
#include <string.h>

#include "crypto/digest.h"

#define MEMO_BITS 9

void real_hash_bytes(const void *bytes, size_t size,
                     uint8_t hash[HASH_BYTES]) __asm__("__real_hash_bytes");
void memo_hash_bytes(const void *bytes, size_t size,
                     uint8_t hash[HASH_BYTES]) __asm__("__wrap_hash_bytes");

static struct memo {
    uint8_t page[BLOCK_BYTES];
    uint8_t hash[HASH_BYTES];
    bool known;
} memos[1 << MEMO_BITS];

void memo_hash_bytes(const void *bytes, size_t size, uint8_t hash[HASH_BYTES])
{
    if (size != BLOCK_BYTES) {
        real_hash_bytes(bytes, size, hash);
        return;
    }
    uint64_t sum = 0;
    for (size_t at = HASH_BYTES / 2; at < BLOCK_BYTES; at += HASH_BYTES) {
        uint64_t word;
        memcpy(&word, (const uint8_t *)bytes + at, sizeof word);
        sum += word * at + word;
    }
    struct memo *memo = &memos[sum * UINT64_C(0x9e3779b97f4a7c15) >> (64 - MEMO_BITS)];
    if (!memo->known || memcmp(memo->page, bytes, BLOCK_BYTES) != 0) {
        memcpy(memo->page, bytes, BLOCK_BYTES);
        real_hash_bytes(bytes, size, memo->hash);
        memo->known = true;
    }
    memcpy(hash, memo->hash, HASH_BYTES);
}
