/* TLS 1.3 with an ephemeral key exchange, authenticated by a pre-shared key. Private to net. */
#pragma once

#include <openssl/ssl.h>

#include "net/channel.h"

/* Both return NULL, with the error text set, on failure. `key` must outlive the sessions. */
SSL_CTX *tls_context_new(const uint8_t key[KEY_BYTES]);
SSL *tls_session_new(SSL_CTX *context, int fd, bool server);

/* What an SSL call that returned `result` waits for: POLLIN, POLLOUT, or a negative error. */
int tls_wants(SSL *session, int result);

/* Takes the handshake one step. Returns 0 once the peer has proved that it holds the key, and
 * otherwise as tls_wants(). */
int tls_handshake(SSL *session);

/* Takes over a session whose handshake is done, and its socket. */
struct channel *channel_adopt(SSL *session);

/* Frees the session and closes its socket. */
void tls_session_close(SSL *session);
