#include "controller/rounds/member.h"

#include "common/model/names.h"

namespace beaver::controller {

StatusOr<Member> Member::From(SessionId session, const v1::Hello& hello) {
  if (hello.role() != v1::ROLE_SLB && hello.role() != v1::ROLE_BACKEND) {
    return Invalid("the first update must be a hello from an SLB or a backend");
  }
  if (hello.incarnation() == 0) return Invalid("the hello has no incarnation");
  Member member{
      .session = session, .role = hello.role(), .incarnation = Incarnation(hello.incarnation())};
  ASSIGN_OR_RETURN(member.name, ParseName(hello.name()));
  ASSIGN_OR_RETURN(member.control, Endpoint::Parse(hello.control_endpoint()));
  if (member.role == v1::ROLE_SLB) {
    ASSIGN_OR_RETURN(member.data_addresses.emplace_back(), IpAddress::Parse(hello.data_address()));
  }
  if (member.role == v1::ROLE_SLB && !hello.other_data_address().empty()) {
    ASSIGN_OR_RETURN(member.data_addresses.emplace_back(),
                     IpAddress::Parse(hello.other_data_address()));
  }
  member.sends_heartbeats = hello.sends_heartbeats();
  member.knows_service_pools = hello.knows_service_pools();
  member.knows_fences = hello.knows_fences();
  member.knows_probes = hello.knows_probes();
  member.knows_limits = hello.knows_limits();
  for (const auto& [recorder, kind] : hello.recorders()) {
    ASSIGN_OR_RETURN(const std::string name, ParseName(recorder));
    const auto declared = hello.abilities().find(name);
    member.recorders[name] = {declared != hello.abilities().end()
                                  ? RecorderAbilities::From(declared->second)
                                  : RecorderAbilities::ImpliedBy(kind),
                              kind};
  }
  return member;
}

}  // namespace beaver::controller
