// What runs on each host of a lab, and the files that it reads.
#pragma once

#include <csignal>

#include "tools/lab/process.h"
#include "tools/lab/spec.h"

namespace beaver::lab {

struct Program {
  std::string name;  // Of its log and pid files.
  Command command;
  uint16_t tcp_port = 0;  // If not zero, it is ready once it listens there.
  bool is_beaver = false;
  int stop_signal = SIGTERM;
};

// In the order to start them.
std::vector<Program> ProgramsOf(const Spec& spec, const Host& host);

Status WriteHostFiles(const Spec& spec, const Host& host);

std::string ControllerSockets(const Spec& spec);

}  // namespace beaver::lab
