/* An SEV-SNP attestation report, versions 2 to 5. Parsing one says nothing about who made it. */
#pragma once

#include <jansson.h>

#include "base/units.h"

#define REPORT_BYTES ((size_t)1184)
#define REPORT_SIGNED_BYTES ((size_t)0x2a0)
#define REPORT_DATA_BYTES ((size_t)64)
#define MEASUREMENT_BYTES ((size_t)48)
#define HOST_DATA_BYTES ((size_t)32)
#define CHIP_ID_BYTES ((size_t)64)
#define TCB_BYTES ((size_t)8)

#define GUEST_POLICY_SMT (UINT64_C(1) << 16)
#define GUEST_POLICY_MIGRATION (UINT64_C(1) << 18)
#define GUEST_POLICY_DEBUG (UINT64_C(1) << 19)

enum product {
    PRODUCT_MILAN,
    PRODUCT_GENOA,
    PRODUCT_TURIN,
    PRODUCT_COUNT
};
enum tcb_part {
    TCB_FMC,
    TCB_BOOTLOADER,
    TCB_TEE,
    TCB_SNP,
    TCB_MICROCODE,
    TCB_PARTS
};

extern const char *const product_names[PRODUCT_COUNT];
extern const char *const tcb_part_names[TCB_PARTS];

/* The pointers are into the bytes that it was parsed from. */
struct snp_report {
    const uint8_t *bytes;
    uint32_t version;
    uint64_t guest_policy;
    uint32_t vmpl;
    bool signed_by_vlek;
    const uint8_t *report_data;
    const uint8_t *measurement;
    const uint8_t *host_data;
    const uint8_t *reported_tcb;
    const uint8_t *chip_id;
    /* From the CPU fields. PRODUCT_COUNT if they are unknown, or absent as in version 2. */
    enum product product;
};

/* Fails with -EBADMSG. */
int snp_report_parse(struct snp_report *report, const uint8_t *bytes, size_t size);

/* The product whose name starts `text`, in any case, or PRODUCT_COUNT. */
enum product product_named(const char *text);

/* One part of a TCB, or -1 if the product has no such part. */
int tcb_part(const uint8_t tcb[TCB_BYTES], enum product product, enum tcb_part part);

/* How much of the chip id a VCEK names. */
size_t chip_id_bytes(enum product product);

/* Adds every field to `fields`. Without a product, TCBs are only given raw. */
void snp_report_describe(const struct snp_report *report, enum product product, json_t *fields);
