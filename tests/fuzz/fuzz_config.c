#include "config/config.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    static struct config config;
    config_defaults(&config);
    if (config_parse(&config, bytes, size) == 0)
        ensure(config.size_bytes % BLOCK_BYTES == 0 &&
               (config.key_path[0] == '\0' || config.key_path[0] == '/'));
    return 0;
}

void make_seeds(void)
{
    static const char plain[] =
        "# comment\r\nvolume = 00112233445566778899aabbccddeeff\nsize = 1G\n  Key = \"k\" ; why\n"
        "matchmaker = file:r\nbackup = [::1]:7001\nwait = forever\ndirect = yes\n"
        "metadata_cache = all\nlog-size = 1M\ncontrol = @name\n";
    static const char keyless[] =
        "volume = 00112233445566778899aabbccddeeff\nsize = 1G\nmatchmaker = file:r\n";
    static const char wide[] = "\xff\xfew\0a\0i\0t\0=\0001\0";
    add_seed(plain, sizeof plain - 1);
    add_seed(keyless, sizeof keyless - 1);
    add_seed(wide, sizeof wide - 1);
}
