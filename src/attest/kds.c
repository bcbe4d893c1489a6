#include "attest/kds.h"

#include <curl/curl.h>
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#include "attest/certificates.h"
#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/thread.h"

#define TRIES 4
#define TIMEOUT_MS 30000L
#define THROTTLED_WAIT_S 10

struct fetch {
    const char *directory;
    json_t *written;
    /* Like "https://kdsintf.amd.com/vcek/v1/Milan". */
    char base[PATH_MAX];
    struct blob body;
};

static size_t take_body(char *bytes, size_t one, size_t size, void *context)
{
    (void)one;
    struct blob *body = context;
    if (size > BLOB_BYTES_MAX - body->size)
        return 0;
    memcpy(body->bytes + body->size, bytes, size);
    body->size += size;
    return size;
}

static int download(struct fetch *fetch, const char *resource)
{
    char url[2 * PATH_MAX] = "";
    text_append(url, sizeof url, "%s/%s", fetch->base, resource);
    CURL *curl = curl_easy_init();
    ensure(curl != NULL);
    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, TIMEOUT_MS);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, &fetch->body);
    CURLcode code = CURLE_OK;
    long status = 429;
    for (int tries = 0; code == CURLE_OK && status == 429 && tries < TRIES; tries++) {
        curl_off_t wait_s = 0;
        curl_easy_getinfo(curl, CURLINFO_RETRY_AFTER, &wait_s);
        if (tries > 0)
            clock_sleep_ms(1000 * (wait_s > 0 ? min_u64((uint64_t)wait_s, 60) : THROTTLED_WAIT_S));
        fetch->body.size = 0;
        code = curl_easy_perform(curl);
        curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
    }
    curl_easy_cleanup(curl);
    if (code != CURLE_OK)
        return fail(-EIO, "%s: %s", url,
                    code == CURLE_WRITE_ERROR ? "the reply is too long" : curl_easy_strerror(code));
    return status == 200 ? 0 : fail(-EIO, "%s: HTTP status %ld", url, status);
}

static int save(struct fetch *fetch, const char *name)
{
    char path[PATH_MAX] = "";
    text_append(path, sizeof path, "%s/%s", fetch->directory, name);
    int rc = file_create(path, fetch->body.bytes, fetch->body.size, 0644);
    if (rc == -EEXIST)
        rc = file_replace(path, fetch->body.bytes, fetch->body.size);
    if (rc == 0)
        json_array_append_new(fetch->written, json_string_nocheck(path));
    return rc;
}

static int fetch_vcek(struct fetch *fetch, const struct snp_report *report, enum product product)
{
    static const char *const parameters[TCB_PARTS] = {"fmcSPL", "blSPL", "teeSPL", "snpSPL",
                                                      "ucodeSPL"};
    if (report->signed_by_vlek || bytes_all(report->chip_id, CHIP_ID_BYTES, 0))
        return fail(-ENODATA,
                    "the report %s, so only the cloud can supply its certificate; put "
                    "that in %s",
                    report->signed_by_vlek ? "is signed by a VLEK" : "has a masked chip id",
                    fetch->directory);
    char resource[256];
    char name[NAME_MAX] = "";
    format_hex(resource, report->chip_id, chip_id_bytes(product));
    text_append(name, sizeof name, "vcek-%s", resource);
    for (unsigned part = 0; part < TCB_PARTS; part++) {
        int value = tcb_part(report->reported_tcb, product, (enum tcb_part)part);
        if (value < 0)
            continue;
        text_append(resource, sizeof resource, "%c%s=%d", strchr(resource, '?') ? '&' : '?',
                    parameters[part], value);
        text_append(name, sizeof name, "-%d", value);
    }
    text_append(name, sizeof name, ".der");
    int rc = download(fetch, resource);
    X509 *leaf = rc == 0 ? certificate_parse(&fetch->body) : NULL;
    if (rc == 0 && !(leaf && certificate_signed_report(leaf, report)))
        rc = fail(-EBADMSG, "%s: what it sent is not the report's certificate", fetch->base);
    X509_free(leaf);
    return rc < 0 ? rc : save(fetch, name);
}

static int fetch_file(struct fetch *fetch, const char *resource, const char *family,
                      const char *suffix)
{
    char name[NAME_MAX] = "";
    text_append(name, sizeof name, "%s-%s", family, suffix);
    int rc = download(fetch, resource);
    return rc < 0 ? rc : save(fetch, name);
}

int kds_fetch(const char *url, struct evidence *evidence, enum product product,
              const char *directory, json_t *written)
{
    struct snp_report report;
    int rc = evidence_report(evidence, &report);
    if (rc < 0)
        return rc;
    product = product == PRODUCT_COUNT ? report.product : product;
    if (product == PRODUCT_COUNT)
        return fail(-EDOM, "this report does not say what chip it is from; give --product");
    if (mkdir(directory, 0755) < 0 && errno != EEXIST)
        return fail_errno("%s", directory);

    struct fetch *fetch = memory_new(sizeof *fetch);
    const char *kind = report.signed_by_vlek ? "vlek" : "vcek";
    char family[32] = "";
    fetch->directory = directory;
    fetch->written = written;
    text_append(family, sizeof family, "%s-%s", kind, product_names[product]);
    text_append(fetch->base, sizeof fetch->base, "%s/%s/v1/%s", url, kind, product_names[product]);
    if (!evidence_complete(evidence, directory) && evidence->parts[EVIDENCE_LEAF].size == 0)
        rc = fetch_vcek(fetch, &report, product);
    if (rc == 0 && !evidence_complete(evidence, directory))
        rc = fetch_file(fetch, "cert_chain", family, "chain.pem");
    if (rc == 0 && !evidence_complete(evidence, directory))
        rc = fail(-EBADMSG, "%s: what it sent is not the certificate's chain", fetch->base);
    if (rc == 0)
        rc = fetch_file(fetch, "crl", family, "crl.der");
    free(fetch);
    return rc;
}
