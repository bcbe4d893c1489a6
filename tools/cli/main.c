/* One table of options and one of verbs drive parsing, dispatch and help. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cli.h"

#define VERB_OPTIONS_MAX 16
#define ECHO_MS 200

/* But for --json and --prometheus, an option sets the setting of its name. One with no value sets
 * it to true. */
static const struct option {
    const char *name;
    const char *value;
    const char *help;
} options[] = {
    {"config", "FILE", "the volume's config (default /etc/rollbaccine/rollbaccine.conf)"},
    {"disk", "PATH", "a block device or a file"},
    {"size", "SIZE", "the size that clients see, like 10G (default: all that the disk holds)"},
    {"backup", "HOST:PORT", "where a backup will listen; repeat it for each"},
    {"faults", "F", "how many nodes may fail at once; takes F to 2F backups"},
    {"durability", "MODE", "what a flush waits for: replicas, disk or anchored"},
    {"matchmaker", "URL", "file:PATH, or ccf+https:// or etcd+https://HOST:PORT for each node"},
    {"matchmaker-ca", "FILE", "the certificate that signs the service's nodes; its key is pinned"},
    {"matchmaker-cert", "FILE", "this client's certificate"},
    {"matchmaker-key", "FILE", "its private key"},
    {"force", NULL, "erase whatever the disk holds"},
    {"listen", "HOST:PORT", "where to wait for the primary"},
    {"metadata-cache", "SIZE", "memory for the Merkle tree, or \"all\" (default 64M)"},
    {"log-size", "SIZE", "memory for writes on their way to the disk (default 32M)"},
    {"scrub-rate", "SIZE", "bytes a second for the background scrub, or 0 (default 32M)"},
    {"direct", "BOOL", "use O_DIRECT (default: for block devices)"},
    {"control", "ADDRESS", "where the primary answers, if not on this machine's default"},
    {"accept-possible-rollback", NULL, "do it, though later writes may be lost"},
    {"volume", "HEX", "the volume's identity, in place of the config's"},
    {"primary", "HOST:PORT", "where a primary that has no key will wait for one"},
    {"policy", "FILE", "which VMs may have the key, in JSON"},
    {"crl", "FILE", "AMD's list of revoked certificates"},
    {"certs", "DIRECTORY", "AMD's certificates, for when the host supplies none"},
    {"attest-device", "NAME",
     "tsm[:PATH], sev-guest[:PATH] or tpm[:TCTI] (default: the first present)"},
    {"wait", "SECONDS",
     "how long to wait for the key, if there is no key file (default: for ever)"},
    {"stop-wait", "SECONDS", "how long a stop may wait while it is needed (default 150)"},
    {"out", "DIRECTORY", "where to write (default: here)"},
    {"data", "HEX", "the 64 bytes that the evidence carries"},
    {"report", "FILE", "a report, bare or in Azure's wrapping"},
    {"vcek", "FILE", "the VCEK or VLEK, in PEM or DER"},
    {"chain", "FILE", "the ASK or ASVK, and the ARK"},
    {"measurement", "HEX", "the one measurement to allow"},
    {"quote", "FILE", "on Azure, the vTPM's quote"},
    {"quote-signature", "FILE", "its signature"},
    {"pcrs", "FILE", "the PCR values that it covers"},
    {"at", "UNIX_TIME", "check the certificates' dates as of then"},
    {"product", "NAME", "Milan, Genoa or Turin, for a version 2 report"},
    {"kds", "URL", "the key distribution service (default: AMD's)"},
    {"prometheus", NULL, "print it as metrics, and exit 0 whatever they say"},
    {"json", NULL, "print the result as JSON"},
};

/* `backup` has no call: it runs until a signal, and has no result. */
static const struct verb {
    const char *name;
    const char *summary;
    const char *synopsis;
    const char *details;
    const char *options[VERB_OPTIONS_MAX];
    int (*call)(const struct rollbaccine_settings *settings, char **json);
    printer *print;
    bool (*is_good)(const json_t *result);
    /* The setting that a bare word gives, if any. */
    const char *operand;
} verbs[] = {
    {"init",
     "Make a new volume",
     "--disk PATH [--size SIZE] [--backup HOST:PORT]...",
     "Makes the key, the config and the matchmaker's record, and formats the disk, which is\n"
     "created as a sparse file if it is missing. It never overwrites a key, config or record.\n"
     "F defaults to half the backups, rounded up, the durability to disk, and the matchmaker to\n"
     "a file beside the config. With --policy the volume is for attested nodes: it needs no\n"
     "--disk, and gets a second config, with no key, for them.",
     {"config", "disk", "size", "backup", "faults", "durability", "matchmaker", "matchmaker-ca",
      "matchmaker-cert", "matchmaker-key", "policy", "primary", "force", "json"},
     rollbaccine_init,
     print_init,
     NULL},
    {"format",
     "Label another disk as an empty member",
     "--disk PATH",
     "Prepares a disk for a backup, or to replace a lost one. It is created as a sparse file if\n"
     "it is missing, and is filled when a node first uses it. With no key file, it waits for\n"
     "the key at --listen.",
     {"config", "disk", "force", "listen", "wait", "json"},
     rollbaccine_format,
     print_format,
     NULL},
    {"backup",
     "Run a backup in the foreground",
     "--disk PATH --listen HOST:PORT",
     "Keeps a copy of the volume. On SIGTERM or Ctrl-C it takes the primary's last writes, and\n"
     "stays until the volume can start again without it. A second signal stops it at once, which\n"
     "counts as a crash.",
     {"config", "disk", "listen", "metadata-cache", "log-size", "scrub-rate", "direct", "volume",
      "certs", "attest-device", "wait", "stop-wait"},
     NULL,
     NULL,
     NULL},
    {"status",
     "Show the record and every node",
     "[--json | --prometheus]",
     "Says whether the data is safe and why anything waits. Exits 0 only when the volume is\n"
     "being served, with every backup up to date.",
     {"config", "control", "json", "prometheus"},
     rollbaccine_status,
     print_status,
     status_is_good},
    {"scrub",
     "Verify and repair every running node's disk",
     "[--json]",
     "Reads all stored data at full speed, and rewrites what is damaged from a good copy.\n"
     "Exits 1 if some block has none, or if no node is running.",
     {"config", "control", "json"},
     rollbaccine_scrub,
     print_scrub,
     scrub_is_good},
    {"seal",
     "Seal the state of the surviving backups",
     "",
     "For when the primary is gone. Afterwards any of the backups' disks can start as the primary.",
     {"config", "json"},
     rollbaccine_seal,
     print_seal,
     NULL},
    {"salvage",
     "Make one disk's state the volume's",
     "--disk PATH [--accept-possible-rollback]",
     "The last resort, for when no node can prove that it is current or the record is lost.\n"
     "Without the flag it only reports what the disk holds. --faults and --durability apply\n"
     "only if the record is lost.",
     {"config", "disk", "accept-possible-rollback", "faults", "durability", "listen", "wait",
      "json"},
     rollbaccine_salvage,
     print_salvage,
     NULL},
    {"configure",
     "Change a sealed volume's settings",
     "[--faults F] [--durability MODE]",
     "Stop the primary first. Edit the config's backup lines to match.",
     {"config", "faults", "durability", "json"},
     rollbaccine_configure,
     print_configure,
     NULL},
    {"provision",
     "Hand the key to a waiting node",
     "HOST:PORT",
     "For the owner's machine. If the node's evidence passes the policy, it gets the key, the\n"
     "policy and the matchmaker's credentials, and hands them on to the other nodes.",
     {"config", "policy", "crl", "certs", "json"},
     rollbaccine_provision,
     print_provision,
     NULL,
     "node"},
    {"attest report",
     "Write this VM's evidence to files",
     "[--out DIRECTORY]",
     "Writes report.bin and, where there are any, the certificates and the vTPM's quote.",
     {"out", "data", "attest-device", "certs", "json"},
     rollbaccine_attest_report,
     print_files,
     NULL},
    {"attest verify",
     "Check evidence, offline",
     "--report F --vcek F --chain F (--policy F | --measurement HEX)",
     "Prints the report's fields, and names the check that failed, if one does.",
     {"report", "vcek", "chain", "certs", "policy", "measurement", "crl", "quote",
      "quote-signature", "pcrs", "data", "at", "json"},
     rollbaccine_attest_verify,
     print_evidence,
     evidence_is_good},
    {"attest fetch",
     "Fetch a report's certificates from AMD",
     "--report FILE --certs DIRECTORY",
     "Downloads the certificates that the directory lacks, and a fresh CRL. Nothing else ever\n"
     "contacts AMD.",
     {"report", "certs", "product", "kds", "json"},
     rollbaccine_attest_fetch,
     print_files,
     NULL},
    {"ccf-proposal",
     "Print the proposal that deploys the CCF app",
     "> proposal.json",
     "A member of the CCF service signs and submits it. It replaces any app that the service has.",
     {NULL},
     make_ccf_proposal,
     NULL,
     NULL},
};

static const struct option *find_option(const struct verb *verb, const char *name, size_t length)
{
    for (size_t i = 0; i < VERB_OPTIONS_MAX && verb->options[i]; i++) {
        if (strlen(verb->options[i]) != length || strncmp(verb->options[i], name, length) != 0)
            continue;
        for (size_t j = 0; j < COUNT_OF(options); j++)
            if (strcmp(options[j].name, verb->options[i]) == 0)
                return &options[j];
    }
    return NULL;
}

static void show_verbs(FILE *out)
{
    fprintf(out, "Usage: rollbaccine COMMAND [OPTION]...\n\n"
                 "Manages an encrypted, replicated volume that its host cannot roll back.\n\n");
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        fprintf(out, "  %-13s %s\n", verbs[i].name, verbs[i].summary);
    fprintf(out, "\nThe primary is an nbdkit plugin: nbdkit -U SOCKET rollbaccine.so disk=PATH\n"
                 "See \"rollbaccine COMMAND --help\", and \"rollbaccine --version\".\n");
}

static void show_help(const struct verb *verb)
{
    printf("Usage: rollbaccine %s %s\n\n%s.\n%s\n\n", verb->name, verb->synopsis, verb->summary,
           verb->details);
    for (size_t i = 0; i < VERB_OPTIONS_MAX && verb->options[i]; i++) {
        const struct option *option = find_option(verb, verb->options[i], strlen(verb->options[i]));
        char usage[64];
        snprintf(usage, sizeof usage, "--%s %s", option->name, option->value ? option->value : "");
        printf("  %-27s %s\n", usage, option->help);
    }
}

static int wrong_usage(const struct verb *verb, const char *what, const char *argument)
{
    fprintf(stderr, "rollbaccine %s: %s%s\nSee \"rollbaccine %s --help\".\n", verb->name, what,
            argument, verb->name);
    return EXIT_USAGE;
}

static int exit_status(const struct verb *verb, int rc)
{
    if (rc == ROLLBACCINE_WRONG_USAGE)
        return wrong_usage(verb, rollbaccine_error(), "");
    if (rc < 0)
        fprintf(stderr, "rollbaccine %s: %s\n", verb->name, rollbaccine_error());
    return rc < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int parse(const struct verb *verb, char **arguments, struct invocation *invocation)
{
    for (; *arguments; arguments++) {
        const char *word = *arguments;
        if (verb->operand && word[0] != '-') {
            if (rollbaccine_settings_set(invocation->settings, verb->operand, word) < 0)
                return wrong_usage(verb, rollbaccine_error(), "");
            continue;
        }
        size_t length = strcspn(word, "=");
        const struct option *option =
            strncmp(word, "--", 2) == 0 ? find_option(verb, word + 2, length - 2) : NULL;
        if (!option)
            return wrong_usage(verb, word[0] == '-' ? "unknown option " : "unexpected ", word);
        const char *value = word[length] ? word + length + 1 : NULL;
        if (value && !option->value)
            return wrong_usage(verb, "takes no value: ", word);
        if (!value && option->value && arguments[1] && strncmp(arguments[1], "--", 2) != 0)
            value = *++arguments;
        if (!value && option->value && strcmp(option->value, "BOOL") != 0)
            return wrong_usage(verb, "a value must follow ", word);

        if (strcmp(option->name, "config") == 0)
            invocation->config = value;
        if (strcmp(option->name, "disk") == 0)
            invocation->disk = value;
        if (strcmp(option->name, "json") == 0)
            invocation->json = true;
        else if (strcmp(option->name, "prometheus") == 0)
            invocation->prometheus = true;
        else if (rollbaccine_settings_set(invocation->settings, option->name,
                                          value ? value : "true"))
            return wrong_usage(verb, "--", rollbaccine_error());
    }
    return EXIT_SUCCESS;
}

/* Leaves the signal pending, so that the answer stays the same. */
static bool is_pending(void *signals)
{
    sigset_t pending;
    sigpending(&pending);
    sigandset(&pending, &pending, signals);
    return !sigisemptyset(&pending);
}

struct stop {
    sigset_t signals;
    int64_t began_ms;
};

static int64_t now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* Tools such as timeout(1) signal a process and then its group, which is still one request. */
static bool is_insisted_on(void *context)
{
    struct stop *stop = context;
    while (now_ms() < stop->began_ms + ECHO_MS &&
           sigtimedwait(&stop->signals, NULL, &(struct timespec){0}) > 0)
        continue;
    return now_ms() >= stop->began_ms + ECHO_MS && is_pending(&stop->signals);
}

static int run_backup(const struct verb *verb, const struct invocation *invocation)
{
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGTERM);
    sigaddset(&stops, SIGQUIT);
    /* Under nohup, a hang-up is not meant for us. */
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN)
        sigaddset(&stops, SIGHUP);
    sigprocmask(SIG_BLOCK, &stops, NULL);

    struct rollbaccine_backup *backup;
    int rc = rollbaccine_backup_start(&backup, invocation->settings, is_pending, &stops);
    if (rc == -ECANCELED)
        return EXIT_SUCCESS;
    if (rc == 0) {
        sigwait(&stops, &(int){0});
        rc = rollbaccine_backup_stop_with(backup, is_insisted_on, &(struct stop){stops, now_ms()});
    }
    return exit_status(verb, rc);
}

static int run(const struct verb *verb, const struct invocation *invocation)
{
    if (!verb->call)
        return run_backup(verb, invocation);
    char *json = NULL;
    int rc = verb->call(invocation->settings, &json);
    if (rc < 0)
        return exit_status(verb, rc);
    json_t *result = json_loads(json, 0, NULL);
    if (invocation->prometheus)
        print_prometheus(invocation, result);
    else if (invocation->json || !verb->print)
        puts(json);
    else
        verb->print(invocation, result);
    bool good = invocation->prometheus || !verb->is_good || verb->is_good(result);
    json_decref(result);
    free(json);
    return good ? EXIT_SUCCESS : EXIT_FAILURE;
}

static bool asks_for_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

/* Returns the verb that the words start with, and moves past it; a verb may be two words. */
static const struct verb *take_verb(char ***words)
{
    const char *first = (*words)[0];
    size_t length = strlen(first);
    for (const struct verb *verb = verbs; verb < verbs + COUNT_OF(verbs); verb++) {
        if (strncmp(verb->name, first, length) != 0)
            continue;
        const char *rest = verb->name + length;
        if (!*rest || (*rest == ' ' && (*words)[1] && strcmp(rest + 1, (*words)[1]) == 0)) {
            *words += *rest ? 2 : 1;
            return verb;
        }
    }
    return NULL;
}

static int dispatch(char **argv)
{
    bool help = argv[1] && (asks_for_help(argv[1]) || strcmp(argv[1], "help") == 0);
    char **words = argv + 1 + help;
    if (*words && (strcmp(*words, "--version") == 0 || strcmp(*words, "-V") == 0)) {
        printf("rollbaccine %s\n", rollbaccine_version());
        return EXIT_SUCCESS;
    }
    for (char **word = words; *word; word++)
        help |= asks_for_help(*word);
    const struct verb *verb = *words ? take_verb(&words) : NULL;
    if (!verb && *words && strcmp(*words, "attest") != 0) {
        fprintf(stderr, "rollbaccine: unknown command \"%s\"\nSee \"rollbaccine --help\".\n",
                *words);
        return EXIT_USAGE;
    }
    if (!verb) {
        show_verbs(help ? stdout : stderr);
        return help ? EXIT_SUCCESS : EXIT_USAGE;
    }
    if (help) {
        show_help(verb);
        return EXIT_SUCCESS;
    }
    struct invocation invocation = {.program = argv[0], .settings = rollbaccine_settings_new()};
    int status = parse(verb, words, &invocation);
    if (status == EXIT_SUCCESS)
        status = run(verb, &invocation);
    rollbaccine_settings_free(invocation.settings);
    return status;
}

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    int status = argc > 0 ? dispatch(argv) : EXIT_USAGE;
    if (fflush(stdout) == 0 || errno == EPIPE)
        return status;
    perror("rollbaccine: standard output");
    return EXIT_FAILURE;
}
