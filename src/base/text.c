#include "base/text.h"

#include <ctype.h>
#include <errno.h>
#include <iconv.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define MILLION UINT64_C(1000000)

/* Returns what follows the digits, or NULL if there are none or they overflow. */
static const char *take_digits(const char *text, uint64_t *value)
{
    const char *next = text;
    for (*value = 0; isdigit((unsigned char)*next); next++)
        if (__builtin_mul_overflow(*value, 10, value) ||
            __builtin_add_overflow(*value, (uint64_t)(*next - '0'), value))
            return NULL;
    return next == text ? NULL : next;
}

int parse_number(const char *text, uint64_t most, uint64_t *value)
{
    const char *rest = take_digits(text, value);
    if (!rest || *rest || *value > most)
        return fail(-EINVAL, "\"%s\" is not a whole number from 0 to %" PRIu64, text, most);
    return 0;
}

/* Moves past a fraction such as ".5", and gives it in millionths. Later digits are dropped. */
static const char *take_fraction(const char *text, uint64_t *millionths)
{
    *millionths = 0;
    if (text[0] != '.' || !isdigit((unsigned char)text[1]))
        return text;
    uint64_t worth = MILLION;
    while (isdigit((unsigned char)*++text))
        *millionths += (uint64_t)(*text - '0') * (worth /= 10);
    return text;
}

int parse_size(const char *text, uint64_t *size_bytes)
{
    static const char units[] = "KMGT";
    const char *rest = take_digits(text, size_bytes);
    if (rest && !*rest)
        return 0;
    if (rest) {
        uint64_t millionths;
        rest = take_fraction(rest, &millionths);
        rest += *rest == ' ';
        const char *unit = *rest ? strchr(units, toupper((unsigned char)*rest)) : NULL;
        uint64_t unit_bytes = unit ? KIB << (10 * (unit - units)) : 0;
        if (unit &&
            (!rest[1] || strcasecmp(rest + 1, "i") == 0 || strcasecmp(rest + 1, "iB") == 0) &&
            !__builtin_mul_overflow(*size_bytes, unit_bytes, size_bytes)) {
            *size_bytes += millionths * unit_bytes / MILLION;
            return 0;
        }
    }
    return fail(-EINVAL, "\"%s\" is not a size; write it like 4096, 512M, 1.5G or 10GiB", text);
}

int parse_bool(const char *text, bool *value)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *value = i % 2 == 1;
            return 0;
        }
    }
    return fail(-EINVAL, "\"%s\" is neither true nor false", text);
}

static unsigned hex_value(char digit)
{
    return (unsigned)(digit <= '9' ? digit - '0' : tolower((unsigned char)digit) - 'a' + 10);
}

int parse_hex(const char *text, uint8_t *bytes, size_t size)
{
    if (strlen(text) != 2 * size || strspn(text, "0123456789abcdefABCDEF") != 2 * size)
        return fail(-EINVAL, "expected %zu hexadecimal digits", 2 * size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(hex_value(text[2 * i]) << 4 | hex_value(text[2 * i + 1]));
    return 0;
}

void format_hex(char *text, const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
}

struct size_text format_size(uint64_t size_bytes)
{
    static const char *const units[] = {"bytes", "KiB", "MiB", "GiB", "TiB"};
    unsigned unit = 0;
    while (unit + 1 < COUNT_OF(units) && size_bytes >> (10 * (unit + 1)))
        unit++;
    uint64_t scale = UINT64_C(1) << (10 * unit);
    struct size_text result;
    snprintf(result.text, sizeof result.text, "%.*f %s", size_bytes % scale ? 1 : 0,
             (double)size_bytes / (double)scale, units[unit]);
    return result;
}

bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

bool text_copy(char *to, size_t size, const char *from)
{
    size_t length = strnlen(from, size - 1);
    memmove(to, from, length);
    bool whole = from[length] == '\0';
    to[length] = '\0';
    return whole;
}

void text_append(char *to, size_t size, const char *format, ...)
{
    size_t used = strlen(to);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(to + used, size - used, format, arguments);
    va_end(arguments);
}

static void blank_out(char *text, const char *unwanted)
{
    for (char *next = text; (next = strstr(next, unwanted));)
        memset(next, ' ', strlen(unwanted));
}

int text_decode(char *text, const uint8_t *bytes, size_t size)
{
    bool little = size >= 2 && ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] && !bytes[1]));
    bool big = size >= 2 && ((bytes[0] == 0xfe && bytes[1] == 0xff) || (!bytes[0] && bytes[1]));
    char *end = text;
    size_t left = size;
    if (little || big) {
        iconv_t converter = iconv_open("UTF-8", little ? "UTF-16LE" : "UTF-16BE");
        char *from = (char *)bytes;
        if ((intptr_t)converter != -1) {
            iconv(converter, &from, &left, &end, &(size_t){2 * size});
            iconv_close(converter);
        }
    } else {
        end = mempcpy(text, bytes, size);
        left = 0;
    }
    *end = '\0';
    blank_out(text, "\xef\xbb\xbf");
    /* Text pasted from a web page has these in place of spaces. */
    blank_out(text, "\xc2\xa0");
    bool whole = left == 0 && strlen(text) == (size_t)(end - text);
    return whole ? 0 : fail(-EBADMSG, "not a text file; save it as UTF-8");
}

void text_squeeze(char *text, bool only_breaks)
{
    char *end = text;
    for (const char *next = text; *next;) {
        size_t run = strspn(next, " \t\r\n\v\f");
        bool kept =
            run == 0 || (only_breaks && !memchr(next, '\n', run) && !memchr(next, '\r', run));
        run += run == 0;
        if (kept)
            end = (char *)memmove(end, next, run) + run;
        next += run;
    }
    *end = '\0';
}
