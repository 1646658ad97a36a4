"""Protobuf, written byte by byte."""

import struct


def varint(number):
    number &= 2**64 - 1
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, content):
    if isinstance(content, int):
        return varint(number << 3) + varint(content)
    if isinstance(content, float):
        return varint(number << 3 | 1) + struct.pack("<d", content)
    return varint(number << 3 | 2) + varint(len(content)) + content


def zigzag(number):
    return number * 2 if number >= 0 else -number * 2 - 1


def spans(number, *pairs):
    return b"".join(field(number, field(1, zigzag(at)) + field(2, size)) for at, size in pairs)


def deltas(number, *steps):
    return field(number, b"".join(varint(zigzag(step)) for step in steps))


def doubles(number, *values):
    return field(number, struct.pack(f"<{len(values)}d", *values))
