#include "crypto/digest.h"

#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>

#include "base/error.h"

/* Looking an algorithm up by name costs more than hashing a page, so it is done once. */
static CRYPTO_ONCE fetched = CRYPTO_ONCE_STATIC_INIT;
static EVP_MD *sha256;
static EVP_MAC *hmac;

static void fetch_algorithms(void)
{
    sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
    hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);
    ensure(sha256 && hmac);
}

void hash_bytes(const void *bytes, size_t size, uint8_t hash[HASH_BYTES])
{
    CRYPTO_THREAD_run_once(&fetched, fetch_algorithms);
    ensure(EVP_Digest(bytes, size, hash, NULL, sha256, NULL));
}

void mac_compute(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES], const void *bytes,
                 size_t size, uint8_t mac[HASH_BYTES])
{
    CRYPTO_THREAD_run_once(&fetched, fetch_algorithms);
    char digest[] = "SHA256";
    OSSL_PARAM parameters[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, digest, 0),
                               OSSL_PARAM_construct_end()};
    EVP_MAC_CTX *state = EVP_MAC_CTX_new(hmac);
    ensure(state && EVP_MAC_init(state, key, KEY_BYTES, parameters) &&
           EVP_MAC_update(state, context, HASH_BYTES) && EVP_MAC_update(state, bytes, size) &&
           EVP_MAC_final(state, mac, NULL, HASH_BYTES));
    EVP_MAC_CTX_free(state);
}

void mac_seal(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES], uint8_t *bytes,
              size_t size)
{
    ensure(size >= HASH_BYTES);
    mac_compute(key, context, bytes, size - HASH_BYTES, bytes + size - HASH_BYTES);
}

bool mac_verify(const uint8_t key[KEY_BYTES], const uint8_t context[HASH_BYTES],
                const uint8_t *bytes, size_t size)
{
    if (size < HASH_BYTES)
        return false;
    uint8_t mac[HASH_BYTES];
    mac_compute(key, context, bytes, size - HASH_BYTES, mac);
    return CRYPTO_memcmp(mac, bytes + size - HASH_BYTES, HASH_BYTES) == 0;
}
