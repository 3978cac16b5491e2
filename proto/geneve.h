// The header that carries a snapshot id. Plain C, for the BPF programs too.
//
//   outer IP | UDP | Geneve (RFC 8926) | one option | inner IP packet
//
//   byte  0     version 0, option length 3 words     8-9    option class 0xFFF0
//         1     flags, 0                             10     option type 0x01
//         2-3   EtherType of the inner packet        11     option length, 2 words
//         4-6   VNI: the group                       12-19  snapshot id, big-endian
//         7     reserved, 0
#pragma once

#define BEAVER_GENEVE_DEFAULT_PORT 6081
#define BEAVER_GENEVE_SIZE 20
#define BEAVER_GENEVE_VNI_OFFSET 4
#define BEAVER_GENEVE_OPTION_OFFSET 8
#define BEAVER_GENEVE_SID_OFFSET 12

// Bytes 0 to 3 for an inner IPv4 packet, and bytes 8 to 11, each read as one big-endian word.
#define BEAVER_GENEVE_IPV4_WORD 0x03000800U
#define BEAVER_GENEVE_OPTION_WORD 0xFFF00102U

// What wrapping adds to a packet over IPv4.
#define BEAVER_WRAP_SIZE (20 + 8 + BEAVER_GENEVE_SIZE)
#define BEAVER_WRAP_TTL 64
// The outer source port is the flow's hash with these bits set, which makes it a dynamic port.
#define BEAVER_WRAP_PORT_BITS 0xC000U
