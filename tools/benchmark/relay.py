"""Stands for distance: relay.py PORT TARGET_PORT ROUND_TRIP_MS, on loopback."""

import contextlib
import queue
import socket
import sys
import threading
import time

PIECES_IN_FLIGHT_MAX = 1024


def delay(source: socket.socket, sink: socket.socket, delay_s: float) -> None:
    pieces: queue.Queue[tuple[float, bytes]] = queue.Queue(PIECES_IN_FLIGHT_MAX)

    def deliver() -> None:
        with contextlib.suppress(OSError):
            while (piece := pieces.get())[1]:
                time.sleep(max(0, piece[0] - time.monotonic()))
                sink.sendall(piece[1])
            sink.shutdown(socket.SHUT_RDWR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=deliver).start()
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 20):
            pieces.put((time.monotonic() + delay_s, data))
    pieces.put((0, b""))


def main() -> None:
    port, target_port, round_trip_ms = map(int, sys.argv[1:])
    listener = socket.create_server(("127.0.0.1", port))
    print("listening", flush=True)
    while True:
        ends = listener.accept()[0], socket.create_connection(("127.0.0.1", target_port))
        for source, sink in (ends, ends[::-1]):
            threading.Thread(target=delay, args=(source, sink, round_trip_ms / 2000)).start()


if __name__ == "__main__":
    main()
