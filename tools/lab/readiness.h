#pragma once

#include "common/files.h"

namespace beaver::lab {

// Stands in for systemd, to hear from a daemon that it has started. Neither the controller nor an
// open port can show that: the first may still list the daemon before it.
class Readiness {
 public:
  // The daemon needs `path` in NOTIFY_SOCKET.
  static StatusOr<Readiness> Listen(const Path& path, std::string daemon);

  // An error until the daemon has said so.
  Status Check();

 private:
  Readiness(UniqueFd socket, std::string daemon)
      : socket_(std::move(socket)), daemon_(std::move(daemon)) {}

  UniqueFd socket_;  // Closed once it has.
  std::string daemon_;
};

}  // namespace beaver::lab
