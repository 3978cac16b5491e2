#pragma once

#include <memory>
#include <string>

#include "backend-xdp/datapath.h"

namespace beaver::backend {

enum class XdpMode : uint8_t { kAuto, kNative, kGeneric };

// The XDP and tc programs on one interface. They are attached by netlink rather than by BPF link,
// so that a crash of the agent leaves them forwarding; the next agent replaces them in one step.
class Attachment {
 public:
  // An error if there is no such interface, or it has an XDP program that is not Beaver's.
  static Status CheckAvailable(const std::string& interface);

  static StatusOr<std::unique_ptr<Attachment>> Attach(const std::string& interface,
                                                      const Datapath& datapath, XdpMode mode);
  Attachment(const Attachment&) = delete;
  Attachment& operator=(const Attachment&) = delete;
  ~Attachment();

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
