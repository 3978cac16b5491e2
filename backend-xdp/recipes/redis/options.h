#pragma once

#include <string>
#include <vector>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::recipes {

// The command line of beaver-redis. Every step takes all of it.
struct Options {
  std::string host = "127.0.0.1";
  uint16_t port = 6379;
  Path socket;
  std::string user = "default";
  Path password_file;
  bool tls = false;
  Path ca_certificate;
  Path certificate;
  Path key;
  Path file;
  Nanos patience = 100ms;

  // For a restore.
  std::string unit;
  std::string stop;
  std::string start;
  std::vector<std::pair<std::string, std::string>> new_addresses;
};

}  // namespace beaver::recipes
