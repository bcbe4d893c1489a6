/* Preloaded into nbdkit, so that the sanitizer starts before any library does. Otherwise it starts
 * from an allocation inside p11-kit's newlocale(), upsets the locale lock, and exit() hangs. */
#include <stdlib.h>

__attribute__((constructor)) static void start_sanitizer(void)
{
    void *volatile memory = malloc(1);
    free(memory);
}
