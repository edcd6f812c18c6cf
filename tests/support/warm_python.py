"""Stands in for `python`, but has `fork_server` run the program, in a process that has loaded everything.

A real start takes seconds. This passes on its arguments, folder, environment, files and signals, and ends as
the program does. It imports little, so that it starts at once.
"""

import contextlib
import marshal
import os
import signal
import socket
import sys


def open_files():
    numbers = []
    for number in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # the listing's own
            os.fstat(number)
            numbers.append(number)
    return numbers


def main():
    address, *arguments = sys.argv[1:]
    files = open_files()
    with socket.socket(socket.AF_UNIX) as server, server.makefile("rb", buffering=0) as answers:
        server.connect(address)
        socket.send_fds(server, [b"."], files)
        server.sendall(marshal.dumps((arguments, os.getcwd(), dict(os.environ), files)))
        pid = int(answers.readline())
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda number, _: os.kill(pid, number))
        status = int(answers.readline())
    os._exit(status if status >= 0 else 128 - status)


main()
