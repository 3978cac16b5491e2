#pragma once

#include <string>

#include "backend-xdp/config/device_choice.h"
#include "backend-xdp/devices/links.h"

namespace beaver::backend {

// The XDP program on one device. It is attached by netlink rather than by BPF link, so that it goes
// on forwarding when the agent ends; the next agent replaces it in one step.
class XdpHook {
 public:
  // Whether the device has this agent's program, or an earlier one's.
  static bool IsOn(const Link& link);
  // An error if it has another's. XDP is not shared: a program ahead of ours could pass packets
  // unseen, and one that replaced it would leave them wrapped.
  static Status CheckFree(const Link& link);

  // Unless `why_generic` is empty, native XDP is not tried.
  static StatusOr<XdpHook> Attach(const Link& link, int program, std::string why_generic,
                                  bool native_only);
  // Requires IsOn.
  static Status Remove(const Link& link);

  // Whether the program is still there to see every packet.
  bool Intact(nl_sock* socket) const;
  bool native() const { return why_generic_.empty(); }
  const std::string& why_generic() const { return why_generic_; }

 private:
  XdpHook(int index, uint32_t program, std::string why_generic)
      : index_(index), program_(program), why_generic_(std::move(why_generic)) {}

  int index_;
  uint32_t program_;
  std::string why_generic_;
};

}  // namespace beaver::backend
