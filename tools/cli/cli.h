/* The `rollbaccine` command. */
#pragma once

#include <jansson.h>
#include <rollbaccine/rollbaccine.h>

#define EXIT_USAGE 2
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

struct invocation {
    /* As they were typed, for printing commands that can be pasted. */
    const char *program;
    const char *config;
    const char *disk;
    struct rollbaccine_settings *settings;
    bool json;
    bool prometheus;
};

/* Each prints a command's result for a person. */
typedef void printer(const struct invocation *invocation, const json_t *result);

printer print_init;
printer print_format;
printer print_status;
printer print_prometheus;
printer print_scrub;
printer print_seal;
printer print_salvage;
printer print_configure;
printer print_provision;
printer print_files;
printer print_evidence;

/* Whether a result calls for exit status 0. The one for evidence also says why not. */
bool status_is_good(const json_t *result);
bool evidence_is_good(const json_t *result);
bool scrub_is_good(const json_t *result);

/* The governance proposal that deploys the CCF app. It looks like a command, and cannot fail. */
int make_ccf_proposal(const struct rollbaccine_settings *settings, char **json);
