# SPDX-License-Identifier: GPL-2.0
"""A software RDMA device, as the way to pin pages for reading and for long. It sends nothing."""

import os
import socket
import struct

from .pages import PAGE, address_of
from .support import sh

DEVICE = "/dev/infiniband/uverbs0"
NETLINK_RDMA, NEW_LINK, REQUEST_WITH_REPLY = 20, 5 << 10 | 3, 5
DEVICE_NAME, NETWORK_NAME, LINK_TYPE = 2, 51, 65
GET_CONTEXT, ALLOCATE_DOMAIN, REGISTER_REGION, REMOTE_READ = 0, 3, 9, 4


def attribute(kind, text):
    return struct.pack("2H4s", 8, kind, text)


def add_device():
    if not os.path.exists(DEVICE):
        sh("modprobe crc32_generic || :; modprobe ib_uverbs; modprobe rdma_rxe; ip link set lo up")
        names = (DEVICE_NAME, b"rxe"), (LINK_TYPE, b"rxe"), (NETWORK_NAME, b"lo")
        body = b"".join(attribute(*name) for name in names)
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_RDMA) as link:
            link.send(struct.pack("I2H8x", 16 + len(body), NEW_LINK, REQUEST_WITH_REPLY) + body)
            assert struct.unpack_from("16xi", link.recv(1000)) == (0,)


def pin_for_long(address):
    """The page stays pinned until the process ends."""
    device, reply = os.open(DEVICE, os.O_RDWR), bytearray(64)

    def ask(command, words, arguments=b""):
        body = struct.pack("Q", address_of(reply)) + arguments
        os.write(device, struct.pack("I2H", command, (8 + len(body)) // 4, words) + body)

    ask(GET_CONTEXT, 2)
    ask(ALLOCATE_DOMAIN, 1)
    (domain,) = struct.unpack_from("I", reply)
    ask(REGISTER_REGION, 3, struct.pack("3Q2I", address, PAGE, address, domain, REMOTE_READ))
    return "pinned"
