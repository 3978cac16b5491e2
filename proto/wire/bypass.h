// Why a packet, or a whole host, counts as a bypass. Plain C, for the BPF programs too.
// FIN carries these values, so they never change.
#pragma once

enum beaver_bypass {
  BEAVER_BYPASS_NONE = 0,
  BEAVER_BYPASS_UNSTAMPED = 1,
  BEAVER_BYPASS_STAMPED_ZERO = 2,
  BEAVER_BYPASS_NON_MEMBER = 3,
  BEAVER_BYPASS_UNRESERVED_ID = 4,
  BEAVER_BYPASS_MALFORMED = 5,
  BEAVER_BYPASS_CUT_CONTENDED = 6,
  BEAVER_BYPASS_UNWATCHED_INTERFACE = 7,
  BEAVER_BYPASS_PROGRAM_DISPLACED = 8,
  BEAVER_BYPASS_KINDS = 9,
};
