#include "attest/policy.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"

#define VMPL_MAX 3

int allowed_add(struct allowed *allowed, const char *hex, size_t size)
{
    if (allowed->count == ALLOWED_MAX)
        return fail(-EBADMSG, "there can be at most %u", ALLOWED_MAX);
    if (parse_hex(hex ? hex : "", allowed->values[allowed->count], size) < 0)
        return -EBADMSG;
    allowed->count++;
    return 0;
}

bool allowed_has(const struct allowed *allowed, const uint8_t *value, size_t size)
{
    for (size_t i = 0; i < allowed->count; i++)
        if (memcmp(allowed->values[i], value, size) == 0)
            return true;
    return false;
}

bool policy_has_pcrs(const struct policy *policy)
{
    for (size_t i = 0; i < PCR_COUNT; i++)
        if (policy->pcrs[i].count > 0)
            return true;
    return false;
}

/* An empty list would mean "nothing" to its author and "anything" to the checks. */
static int take_allowed(struct allowed *allowed, const json_t *value, size_t size)
{
    if (json_array_size(value) == 0)
        return json_is_array(value) ? fail(-EBADMSG, "the list is empty, and so admits nobody")
                                    : allowed_add(allowed, json_string_value(value), size);
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < json_array_size(value); i++)
        rc = allowed_add(allowed, json_string_value(json_array_get(value, i)), size);
    return rc;
}

static int take_number(const json_t *value, json_int_t most, uint32_t *number)
{
    if (!json_is_integer(value) || json_integer_value(value) < 0 ||
        json_integer_value(value) > most)
        return fail(-EBADMSG, "expected a whole number from 0 to %d", (int)most);
    *number = (uint32_t)json_integer_value(value);
    return 0;
}

typedef int member_taker(void *context, const char *key, json_t *value);

static int take_members(json_t *object, member_taker *take, void *context)
{
    if (json_object_size(object) == 0)
        return fail(-EBADMSG, "expected an object with at least one member");
    for (void *next = json_object_iter(object); next; next = json_object_iter_next(object, next))
        if (take(context, json_object_iter_key(next), json_object_iter_value(next)) < 0)
            return fail_context(-EBADMSG, "%s", json_object_iter_key(next));
    return 0;
}

static int take_tcb_part(void *context, const char *key, json_t *value)
{
    uint8_t *parts = context;
    for (size_t part = 0; part < TCB_PARTS; part++) {
        uint32_t number = 0;
        if (strcmp(key, tcb_part_names[part]) != 0)
            continue;
        int rc = take_number(value, UINT8_MAX, &number);
        parts[part] = (uint8_t)number;
        return rc;
    }
    return fail(-EBADMSG, "not fmc, bootloader, tee, snp or microcode");
}

static int take_product(void *context, const char *key, json_t *value)
{
    struct policy *policy = context;
    enum product product = product_named(key);
    if (product == PRODUCT_COUNT || policy->has_least_tcb[product])
        return fail(-EBADMSG, "not Milan, Genoa or Turin, once each");
    policy->has_least_tcb[product] = true;
    return take_members(value, take_tcb_part, policy->least_tcb[product]);
}

static int take_pcr(void *context, const char *key, json_t *value)
{
    struct policy *policy = context;
    uint64_t number = 0;
    int rc = parse_number(key, PCR_COUNT - 1, &number);
    return rc < 0 ? rc : take_allowed(&policy->pcrs[number], value, PCR_BYTES);
}

static int take_rule(void *context, const char *key, json_t *value)
{
    struct policy *policy = context;
    if (strcmp(key, "measurements") == 0)
        return take_allowed(&policy->measurements, value, MEASUREMENT_BYTES);
    if (strcmp(key, "host_data") == 0)
        return take_allowed(&policy->host_data, value, HOST_DATA_BYTES);
    if (strcmp(key, "roots") == 0)
        return take_allowed(&policy->roots, value, ROOT_DIGEST_BYTES);
    if (strcmp(key, "vmpl") == 0)
        return take_number(value, VMPL_MAX, &policy->vmpl);
    if (strcmp(key, "least_tcb") == 0)
        return take_members(value, take_product, policy);
    if (strcmp(key, "pcrs") == 0)
        return take_members(value, take_pcr, policy);
    if (strcmp(key, "vlek_provider") != 0)
        return fail(-EBADMSG, "not a rule that this release knows");
    if (!json_is_string(value) ||
        !text_copy(policy->vlek_provider, sizeof policy->vlek_provider, json_string_value(value)))
        return fail(-EBADMSG, "expected a short string");
    return 0;
}

/* An editor may have wrapped a long value over several lines, which JSON does not allow. */
static json_t *load_rules(const struct blob *file)
{
    char *text = memory_new(DECODED_BYTES(file->size));
    json_error_t error;
    json_t *rules = NULL;
    if (text_decode(text, file->bytes, file->size) == 0 &&
        !(rules = json_loads(text, JSON_REJECT_DUPLICATES, &error))) {
        error_set("line %d: not JSON: %s", error.line, error.text);
        text_squeeze(text, true);
        rules = json_loads(text, JSON_REJECT_DUPLICATES, NULL);
    }
    free(text);
    return rules;
}

int policy_parse(struct policy *policy, const struct blob *text)
{
    json_t *rules = load_rules(text);
    if (!rules)
        return -EBADMSG;
    int rc = json_is_object(rules) && json_object_size(rules) == 0
                 ? 0
                 : take_members(rules, take_rule, policy);
    json_decref(rules);
    return rc;
}
