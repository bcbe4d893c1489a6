/* SHA-256 and HMAC-SHA-256. Safe to call from any thread. */
#pragma once

#include "base/units.h"

#define HASH_BYTES ((size_t)32)
#define KEY_BYTES ((size_t)32)

void hash_bytes(const void *bytes, size_t size, uint8_t hash[HASH_BYTES]);

/* Authenticates `context` followed by `bytes`. The context binds the bytes to their place. */
void mac_compute(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES], const void *bytes,
                 size_t size, uint8_t mac[HASH_BYTES]);

/* For `size` bytes that end in their own MAC: mac_seal() writes it and mac_verify() checks it. */
void mac_seal(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES], uint8_t *bytes,
              size_t size);
bool mac_verify(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES],
                const uint8_t *bytes, size_t size);
