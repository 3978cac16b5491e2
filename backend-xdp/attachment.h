#pragma once

#include <memory>
#include <string>

#include "backend-xdp/datapath.h"
#include "common/unique_fd.h"

namespace beaver::backend {

enum class XdpMode : uint8_t { kAuto, kNative, kGeneric };

// The XDP and tc programs on one interface. They are attached by netlink rather than by BPF link,
// so that they go on forwarding when the agent ends; the next agent replaces each in one step.
class Attachment {
 public:
  // An earlier agent's XDP program, if there is one. An error if there is no such interface, or it
  // has an XDP program that is not Beaver's.
  static StatusOr<UniqueFd> FindProgram(const std::string& interface);

  static StatusOr<Attachment> Attach(const std::string& interface, const Datapath& datapath,
                                     XdpMode mode);

  // Takes off this agent's programs, or an earlier one's.
  static void Remove(const std::string& interface);

  // Whether the XDP program is still there to see every packet.
  bool Intact() const;
  bool native() const;

 private:
  Attachment(int index, uint32_t flags, uint32_t program)
      : index_(index), flags_(flags), program_(program) {}

  int index_;
  uint32_t flags_;
  uint32_t program_;
};

}  // namespace beaver::backend
