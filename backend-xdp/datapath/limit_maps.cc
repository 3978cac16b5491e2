#include "backend-xdp/datapath/limit_maps.h"

#include <netinet/in.h>

#include <atomic>

#include "backend-xdp/datapath/bpf_map.h"
#include "common/model/limits.h"

namespace beaver::backend {
namespace {

static_assert(BEAVER_MAX_EXEMPT_SUBNETS == kMaxExemptSubnets);

beaver_subnet ToBpfSubnet(const Prefix& subnet) {
  return {ToBpf(subnet.address), ToBpf(IpAddress(subnet.Mask()))};
}

beaver_limit_rule RuleFor(const v1::Limit& limit, size_t meter) {
  beaver_limit_rule rule{
      .vip = ToBpfSubnet(Prefix::Parse(limit.vip()).value_or(Prefix())),
      .first_port = static_cast<uint16_t>(limit.ports().first()),
      .last_port = static_cast<uint16_t>(limit.has_ports() ? limit.ports().last() : UINT16_MAX),
      .protocol = static_cast<uint8_t>(limit.protocol()),
      .meter = static_cast<uint8_t>(meter),
      .per_client = limit.per_client(),
      .observes = limit.observe()};
  for (const std::string& text : limit.exempt()) {
    const StatusOr<Prefix> subnet = Prefix::Parse(text);
    if (subnet.ok() && rule.exempt_count < std::size(rule.exempt))
      rule.exempt[rule.exempt_count++] = ToBpfSubnet(*subnet);
  }
  return rule;
}

}  // namespace

ratelimit::MeterMemory LimitMaps::Memory() const {
  ratelimit::MeterMemory memory{
      .meters = limiting_.meters, .flows = {limiting_.flows}, .clients = &limiting_.clients};
  for (beaver_cpu& cpu : cpus_) memory.purses.push_back(&cpu.purses);
  return memory;
}

void LimitMaps::SetRules(const std::vector<v1::Limit>& limits, const ratelimit::Meters& meters) {
  std::vector<beaver_limit_rule> rules;
  for (const v1::Limit& limit : limits)
    rules.push_back(RuleFor(limit, meters.NumberOf(ratelimit::IdOf(limit))));
  std::ranges::stable_partition(rules, &beaver_limit_rule::per_client);
  const auto same = [](const beaver_limit_rule& a, const beaver_limit_rule& b) {
    return std::memcmp(&a, &b, sizeof a) == 0;
  };
  if (std::ranges::equal(rules, std::span(limiting_.rules, settings_.limit_count), same)) return;
  std::atomic_ref(settings_.limit_count).store(0);
  std::ranges::copy(rules, limiting_.rules);
  std::atomic_ref(settings_.limit_count).store(rules.size());
}

void LimitMaps::SetPort(uint16_t port) { std::atomic_ref(settings_.limit_port).store(htons(port)); }

void LimitMaps::SetServer(size_t place, const Endpoint& controller) {
  if (place < std::size(settings_.limit_servers))
    settings_.limit_servers[place] = {ToBpf(controller.address), htons(controller.port)};
}

}  // namespace beaver::backend
