#include "net/tls.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"

static const unsigned char psk_identity[] = "rollbaccine";
#define PSK_IDENTITY_BYTES (sizeof psk_identity - 1)

static SSL_SESSION *psk_session(SSL *session)
{
    static const unsigned char aes_256_gcm_sha384[] = {0x13, 0x02};
    const uint8_t *key = SSL_CTX_get_app_data(SSL_get_SSL_CTX(session));
    SSL_SESSION *psk = SSL_SESSION_new();
    if (psk && SSL_SESSION_set1_master_key(psk, key, KEY_BYTES) &&
        SSL_SESSION_set_cipher(psk, SSL_CIPHER_find(session, aes_256_gcm_sha384)) &&
        SSL_SESSION_set_protocol_version(psk, TLS1_3_VERSION))
        return psk;
    SSL_SESSION_free(psk);
    return NULL;
}

static int offer_psk(SSL *session, const EVP_MD *digest, const unsigned char **identity,
                     size_t *length, SSL_SESSION **psk)
{
    (void)digest;
    *identity = psk_identity;
    *length = PSK_IDENTITY_BYTES;
    *psk = psk_session(session);
    return *psk != NULL;
}

static int find_psk(SSL *session, const unsigned char *identity, size_t length, SSL_SESSION **psk)
{
    bool ours = length == PSK_IDENTITY_BYTES && memcmp(identity, psk_identity, length) == 0;
    *psk = ours ? psk_session(session) : NULL;
    return *psk != NULL;
}

static const char *last_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    return reason ? reason : "unknown error";
}

bool tls_has_key(const SSL *session)
{
    return SSL_CTX_get_app_data(SSL_get_SSL_CTX(session)) != NULL;
}

SSL_CTX *tls_context_new(const uint8_t *key)
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, "TLS_AES_256_GCM_SHA384") ||
        !SSL_CTX_set_num_tickets(context, 0) || !SSL_CTX_set_app_data(context, (void *)key)) {
        SSL_CTX_free(context);
        error_set("cannot set up TLS: %s", last_reason());
        return NULL;
    }
    /* A system-wide OpenSSL configuration could otherwise switch the key exchange off. */
    SSL_CTX_clear_options(context, SSL_OP_ALLOW_NO_DHE_KEX);
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE);
    if (key) {
        SSL_CTX_set_psk_use_session_callback(context, offer_psk);
        SSL_CTX_set_psk_find_session_callback(context, find_psk);
    } else {
        SSL_CTX_set_options(context, SSL_OP_CLEANSE_PLAINTEXT);
    }
    return context;
}

SSL *tls_session_new(SSL_CTX *context, int fd, bool server)
{
    int on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    SSL *session = SSL_new(context);
    if (!session || !SSL_set_fd(session, fd)) {
        SSL_free(session);
        error_set("cannot set up TLS: %s", last_reason());
        return NULL;
    }
    if (server) {
        SSL_set_accept_state(session);
        return session;
    }
    /* No authority is trusted, so a server that answers a key with a certificate is refused. */
    if (tls_has_key(session))
        SSL_set_verify(session, SSL_VERIFY_PEER, NULL);
    else
        SSL_set_tlsext_host_name(session, KEYLESS_NAME);
    SSL_set_connect_state(session);
    return session;
}

int tls_wants(SSL *session, int result)
{
    int cause = errno;
    switch (SSL_get_error(session, result)) {
    case SSL_ERROR_WANT_READ:
        return POLLIN;
    case SSL_ERROR_WANT_WRITE:
        return POLLOUT;
    case SSL_ERROR_SSL:
        return fail(-EPROTO, "TLS: %s", last_reason());
    case SSL_ERROR_ZERO_RETURN:
        return fail(-ECONNRESET, "the connection was closed");
    default:
        ERR_clear_error();
        errno = cause ? cause : ECONNRESET;
        return fail_errno("the connection broke");
    }
}

int tls_handshake(SSL *session)
{
    ERR_clear_error();
    int result = SSL_do_handshake(session);
    if (result != 1)
        return tls_wants(session, result);
    if (tls_has_key(session) && !SSL_session_reused(session))
        return fail(-EPROTO, "TLS: the peer did not use the key");
    return 0;
}

void tls_session_close(SSL *session)
{
    int fd = SSL_get_fd(session);
    SSL_free(session);
    close(fd);
}
