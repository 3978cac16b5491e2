// The settings that wrapped traffic needs of a NIC:
//
//   - UDP ports in the receive hash, or all that one SLB sends would land on one CPU;
//   - no receive checksum offload, or the kernel would take the check of the outer UDP header for
//     one of the client's packet;
//   - no VLAN stripping, where XDP has to tell an ignored VLAN from the others.
#pragma once

#include <functional>
#include <set>

#include "backend-xdp/devices/host_journal.h"
#include "common/model/findings.h"
#include "common/nic.h"

namespace beaver::backend {

class NicTuning {
 public:
  struct Needs {
    bool ipv6 = false;  // The family of the outer header.
    bool visible_tags = false;
  };

  // What a NIC does, once tuned.
  struct State {
    bool checks_checksums = true;
    bool strips_tags = true;
  };

  // Unless `may_change`, it only looks. `save` makes the journal durable, ahead of each change.
  NicTuning(bool may_change, HostJournal& journal, std::function<void()> save,
            Kernel& kernel = Kernel::Real())
      : may_change_(may_change), journal_(journal), save_(std::move(save)), kernel_(kernel) {}

  // Settings that are no longer needed get their old values back.
  std::map<std::string, State> Apply(const std::map<std::string, Needs>& nics);

  void Examine(Findings& findings) const;

 private:
  using Setting = HostJournal::NicSetting;

  bool Want(const Setting& setting, const std::function<uint64_t(uint64_t)>& wanted_for);
  StatusOr<uint64_t> Read(const Setting& setting);
  Status Write(const Setting& setting, uint64_t value);

  const bool may_change_;
  HostJournal& journal_;
  const std::function<void()> save_;
  Kernel& kernel_;
  std::set<Setting> wanted_;
  std::set<Setting> refused_;  // Not tried again, as a try may reset the NIC.
  std::set<Setting> poor_hashes_;
};

}  // namespace beaver::backend
