/* Preloaded into a node, this plays the /dev/sev-guest driver. It passes each request to the
 * simulated firmware at the socket that SIMULATED_FIRMWARE names. */
#include <dlfcn.h>
#include <errno.h>
#include <linux/sev-guest.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static void *pointer_at(uint64_t address)
{
    return (void *)(uintptr_t)address; /* NOLINT(performance-no-int-to-ptr) */
}

static int ask_firmware(const struct snp_guest_request_ioctl *call, int extended)
{
    const struct snp_ext_report_req *request = pointer_at(call->req_data);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", getenv("SIMULATED_FIRMWARE"));
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    int good =
        call->msg_version == 1 && connect(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
        send(fd, &request->data, sizeof request->data, 0) == sizeof request->data &&
        recv(fd, pointer_at(call->resp_data), sizeof(struct snp_report_resp), MSG_WAITALL) > 0;
    if (good && extended)
        good = request->certs_len % 4096 == 0 &&
               recv(fd, pointer_at(request->certs_address), request->certs_len, MSG_WAITALL) >= 0;
    close(fd);
    errno = EIO;
    return good ? 0 : -1;
}

__attribute__((visibility("default"))) int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (request == SNP_GET_REPORT || request == SNP_GET_EXT_REPORT)
        return ask_firmware(argument, request == SNP_GET_EXT_REPORT);
    int (*real)(int, unsigned long, void *);
    *(void **)&real = dlsym(RTLD_NEXT, "ioctl");
    return real(fd, request, argument);
}
