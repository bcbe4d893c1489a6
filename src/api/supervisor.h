/* systemd, if it started this process. Otherwise these do nothing. */
#pragma once

#include "config/config.h"

/* Takes the key from the service's credential "rollbaccine.key", if it has one and the caller named
 * no other key. Call it before the config file is read. */
int supervisor_take_key(struct config *config);

/* Shows each later log line as the service's status, so that it says what the node waits for. */
void supervisor_follow_log(void);

void supervisor_ready(void);
