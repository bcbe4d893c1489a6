#include "crypto/cipher.h"

#include <openssl/evp.h>
#include <stdlib.h>

#include "base/memory.h"
#include "crypto/random.h"

#define CACHED_EPOCHS 8
#define IV_BYTES 12
#define TAG_BYTES 16

struct cipher {
    const struct keyring *keys;
    struct {
        uint64_t epoch;
        EVP_CIPHER_CTX *state;
    } cached[CACHED_EPOCHS];
    unsigned next_victim;
    uint8_t discard[BLOCK_BYTES];
};

struct nonce nonce_take(struct nonce_source *source, uint32_t count)
{
    if (source->left < count) {
        /* These two epochs are left out, so that no real entry can be the zero or the lost one. */
        do
            source->next.epoch = random_u64();
        while (source->next.epoch == 0 || source->next.epoch == UINT64_MAX);
        source->next.counter = random_u64();
        source->left = EPOCH_BLOCKS;
    }
    struct nonce first = source->next;
    source->next.counter += count;
    source->left -= count;
    return first;
}

struct cipher *cipher_new(const struct keyring *keys)
{
    struct cipher *cipher = memory_new(sizeof *cipher);
    cipher->keys = keys;
    return cipher;
}

void cipher_free(struct cipher *cipher)
{
    if (!cipher)
        return;
    for (size_t i = 0; i < CACHED_EPOCHS; i++)
        EVP_CIPHER_CTX_free(cipher->cached[i].state);
    secret_wipe(cipher, sizeof *cipher);
    free(cipher);
}

static EVP_CIPHER_CTX *state_for(struct cipher *cipher, uint64_t epoch)
{
    for (size_t i = 0; i < CACHED_EPOCHS; i++)
        if (cipher->cached[i].state && cipher->cached[i].epoch == epoch)
            return cipher->cached[i].state;

    unsigned victim = cipher->next_victim++ % CACHED_EPOCHS;
    if (!cipher->cached[victim].state)
        cipher->cached[victim].state = EVP_CIPHER_CTX_new();
    EVP_CIPHER_CTX *state = cipher->cached[victim].state;
    uint8_t key[KEY_BYTES];
    keyring_epoch_key(cipher->keys, epoch, key);
    ensure(state && EVP_CipherInit_ex(state, EVP_aes_256_gcm(), NULL, key, NULL, 1));
    secret_wipe(key, sizeof key);
    cipher->cached[victim].epoch = epoch;
    return state;
}

/* Runs the cipher over one block, up to but not including the tag. */
static EVP_CIPHER_CTX *transform(struct cipher *cipher, struct nonce nonce, uint64_t block,
                                 bool encrypt, const uint8_t *in, uint8_t *out)
{
    uint8_t iv[IV_BYTES] = {0};
    uint8_t associated[sizeof block];
    put_u64(&(struct writer){.bytes = iv, .size = sizeof iv}, nonce.counter);
    put_u64(&(struct writer){.bytes = associated, .size = sizeof associated}, block);

    EVP_CIPHER_CTX *state = state_for(cipher, nonce.epoch);
    int length;
    ensure(EVP_CipherInit_ex(state, NULL, NULL, NULL, iv, encrypt) &&
           EVP_CipherUpdate(state, NULL, &length, associated, sizeof associated) &&
           EVP_CipherUpdate(state, out, &length, in, BLOCK_BYTES));
    return state;
}

void block_seal(struct cipher *cipher, struct nonce nonce, uint64_t block,
                const uint8_t plain[BLOCK_BYTES], uint8_t sealed[BLOCK_BYTES], struct entry *entry)
{
    struct writer out = {.bytes = entry->bytes, .size = ENTRY_BYTES};
    put_u64(&out, nonce.epoch);
    put_u64(&out, nonce.counter);
    EVP_CIPHER_CTX *state = transform(cipher, nonce, block, true, plain, sealed);
    int length;
    ensure(EVP_CipherFinal_ex(state, cipher->discard, &length));
    ensure(EVP_CIPHER_CTX_ctrl(state, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, put_space(&out, TAG_BYTES)));
}

bool block_open(struct cipher *cipher, uint64_t block, const struct entry *entry,
                const uint8_t *sealed, uint8_t *plain)
{
    if (entry_has_data(entry)) {
        struct reader in = {.bytes = entry->bytes, .size = ENTRY_BYTES};
        struct nonce nonce;
        nonce.epoch = get_u64(&in);
        nonce.counter = get_u64(&in);
        uint8_t tag[TAG_BYTES];
        get_bytes(&in, tag, sizeof tag);
        EVP_CIPHER_CTX *state =
            transform(cipher, nonce, block, false, sealed, plain ? plain : cipher->discard);
        ensure(EVP_CIPHER_CTX_ctrl(state, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag));
        int length;
        if (EVP_CipherFinal_ex(state, cipher->discard, &length) == 1)
            return true;
    }
    if (plain)
        memset(plain, 0, BLOCK_BYTES);
    return entry_is_zero(entry);
}
