/* The embedded back end: a register in a file. It is only as safe as the place where it is kept. */
#pragma once

#include "matchmaker/matchmaker.h"

/* The path in a file: URL, or NULL if `url` is of another kind. */
const char *file_register_path(const char *url);

struct matchmaker *file_register_new(const char *path);
