/* The key of a volume that `init` has yet to finish. It is made first, under a name of its own, and
 * gets its real name last. So the draft shows that an init was interrupted, and which volume's
 * files it may have left. */
#pragma once

#include <limits.h>

#include "crypto/keyring.h"

struct draft_key {
    const char *key_path;
    char path[PATH_MAX];
    /* Locked against another init, or -1 while there is no draft. */
    int fd;
    /* An earlier init made it. */
    bool inherited;
};

/* Takes the draft of `key_path` and loads `keys` from it, if there is one. Changes nothing. Release
 * the draft even if this fails. */
int draft_key_find(struct draft_key *draft, const char *key_path, struct keyring *keys);

/* Makes a new key, unless one was inherited. */
int draft_key_make(struct draft_key *draft, struct keyring *keys);

/* Whether the draft has been given its real name, which completes the volume. */
bool draft_key_is_published(const struct draft_key *draft);

/* Gives the key its real name, without overwriting, and removes the draft. */
int draft_key_publish(const struct draft_key *draft);

void draft_key_release(struct draft_key *draft);
