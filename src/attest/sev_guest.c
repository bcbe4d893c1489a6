/* /dev/sev-guest. */
#include <errno.h>
#include <fcntl.h>
#include <linux/sev-guest.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "attest/device.h"
#include "base/memory.h"

/* The most that the driver takes. */
#define TABLE_BYTES (4 * BLOCK_BYTES)
#define REPORT_OFFSET ((size_t)32)

/* With `table` NULL, asks for the report alone. */
static int ask(int fd, const uint8_t *data, uint8_t *table, struct blob *report)
{
    struct snp_ext_report_req request = {.certs_address = (uintptr_t)table,
                                         .certs_len = TABLE_BYTES};
    struct snp_report_resp response = {0};
    memcpy(request.data.user_data, data, REPORT_DATA_BYTES);
    struct snp_guest_request_ioctl call = {
        .msg_version = 1, .req_data = (uintptr_t)&request, .resp_data = (uintptr_t)&response};
    if (ioctl(fd, table ? SNP_GET_EXT_REPORT : SNP_GET_REPORT, &call) < 0)
        return fail_errno("the request failed");
    struct reader in = {.bytes = response.data, .size = sizeof response.data};
    uint32_t status = get_u32(&in);
    if (status != 0 || get_u32(&in) != REPORT_BYTES)
        return fail(-EIO, "the firmware answered with status %#x and no report", status);
    return blob_set(report, response.data + REPORT_OFFSET, REPORT_BYTES);
}

int sev_guest_attest(const char *path, const uint8_t data[REPORT_DATA_BYTES],
                     struct evidence *evidence)
{
    int fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("%s", path);
    uint8_t *table = memory_buffer(TABLE_BYTES);
    int rc = ask(fd, data, table, &evidence->parts[EVIDENCE_REPORT]);
    if (rc == 0)
        evidence_take_table(evidence, table, TABLE_BYTES);
    else
        rc = ask(fd, data, NULL, &evidence->parts[EVIDENCE_REPORT]);
    memory_unmap(table, TABLE_BYTES);
    close(fd);
    return rc < 0 ? fail_context(rc, "%s", path) : 0;
}
