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

// Bytes 0 to 3 for each family of inner packet, and bytes 8 to 11, as big-endian words.
#define BEAVER_GENEVE_IPV4_WORD 0x03000800U
#define BEAVER_GENEVE_IPV6_WORD 0x030086DDU
#define BEAVER_GENEVE_OPTION_WORD 0xFFF00102U

// What wrapping adds to a packet over IPv4, and over IPv6.
#define BEAVER_WRAP_SIZE (20 + 8 + BEAVER_GENEVE_SIZE)
#define BEAVER_WRAP_SIZE_IPV6 (40 + 8 + BEAVER_GENEVE_SIZE)
#define BEAVER_WRAP_TTL 64
// The outer source port is the flow's hash with these bits set, which makes it a dynamic port.
#define BEAVER_WRAP_PORT_BITS 0xC000U
// An SLB clears this one if the connection may be on another backend. A backend that has no socket
// for it then sends the packet back, with the outer addresses swapped and the bit set.
#define BEAVER_WRAP_PORT_SURE 0x4000U
// An SLB's probe of the path to a backend is an unsure packet, stamped 0. Inside is a bare IP
// header with this protocol, "no next header", from the backend to the SLB. The backend sends it
// back.
#define BEAVER_PROBE_PROTOCOL 59
