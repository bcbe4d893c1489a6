/* What other software has left on a disk: file systems, partition tables, LUKS and the like. */
#pragma once

#include "base/units.h"

/* Describes the first thing found, as in "an ext4 file system", or leaves `found` empty. A disk
 * that cannot be probed is an error, never a blank disk. */
int signature_find(const char *path, char *found, size_t size);

/* Erases every signature, so that nothing mistakes the disk for what it was. */
int signature_wipe(const char *path);
