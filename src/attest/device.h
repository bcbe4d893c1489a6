/* Gets this VM's evidence from whichever interface it has. */
#pragma once

#include "attest/evidence.h"

/* `device` is "tsm", "sev-guest" or "tpm", perhaps with a colon and a path or a TCTI; or "" for the
 * first of those that is present. */
int device_check_name(const char *device);
int device_attest(const char *device, const uint8_t data[REPORT_DATA_BYTES],
                  struct evidence *evidence);

/* The three interfaces. */
int tsm_attest(const char *path, const uint8_t data[REPORT_DATA_BYTES], struct evidence *evidence);
int sev_guest_attest(const char *path, const uint8_t data[REPORT_DATA_BYTES],
                     struct evidence *evidence);
int vtpm_attest(const char *tcti, const uint8_t data[REPORT_DATA_BYTES], struct evidence *evidence);
