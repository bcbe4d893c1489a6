/* Values as people type and read them. Parsers fail with -EINVAL and say what they expected. */
#pragma once

#include "base/error.h"
#include "base/units.h"

int parse_number(const char *text, uint64_t most, uint64_t *value);
/* Bytes, or a number of K, M, G or T in either case, perhaps with a fraction, and with or without
 * "i" or "iB". */
int parse_size(const char *text, uint64_t *size_bytes);
int parse_bool(const char *text, bool *value);
/* Exactly 2 * `size` hexadecimal digits. The message never repeats the text: it may be a key. */
int parse_hex(const char *text, uint8_t *bytes, size_t size);

/* Writes 2 * `size` digits and a terminator. */
void format_hex(char *text, const uint8_t *bytes, size_t size);

struct size_text {
    char text[24];
};

struct size_text format_size(uint64_t size_bytes);

bool starts_with(const char *text, const char *prefix);

/* Both cut what does not fit; text_copy() says whether all of it did. */
bool text_copy(char *to, size_t size, const char *from);
void text_append(char *to, size_t size, const char *format, ...) PRINTF_LIKE(3);

#define DECODED_BYTES(size) (2 * (size) + 1)

/* Turns a file as editors save it, in UTF-8 or UTF-16, into UTF-8 in which byte-order marks and
 * no-break spaces are plain spaces. `text` has DECODED_BYTES(size). Fails with -EBADMSG. */
int text_decode(char *text, const uint8_t *bytes, size_t size);

/* Removes each run of white space or, if `only_breaks`, each run that has a line break in it. */
void text_squeeze(char *text, bool only_breaks);
