#include "backend-xdp/host/host_rules.h"

#include <linux/fib_rules.h>
#include <netlink/route/rule.h>

#include "backend-xdp/health/health_probe.h"

namespace beaver::backend {
namespace {

struct RoutingRule {
  bool operator==(const RoutingRule&) const = default;

  uint32_t priority;
  uint32_t table;
  uint32_t mark = 0;
};

constexpr RoutingRule kLocalRule{0, RT_TABLE_LOCAL};
constexpr RoutingRule kOutboundRule{3, kOutboundTable};
constexpr auto kGroupRules = std::to_array<RoutingRule>(
    {{0, RT_TABLE_MAIN, kMainMark}, {0, RT_TABLE_LOCAL, kStayMark}, {0, kGroupTable}});
// What an agent of the first release leaves.
constexpr RoutingRule kEarlierGroupRule{1, kGroupTable};
constexpr RoutingRule kEarlierLocalRule{2, RT_TABLE_LOCAL};

Netlink<rtnl_rule> ToNetlink(int family, const RoutingRule& given) {
  Netlink<rtnl_rule> rule(rtnl_rule_alloc());
  rtnl_rule_set_family(rule.get(), family);
  rtnl_rule_set_prio(rule.get(), given.priority);
  rtnl_rule_set_table(rule.get(), given.table);
  rtnl_rule_set_action(rule.get(), FR_ACT_TO_TBL);
  if (given.mark != 0) rtnl_rule_set_mark(rule.get(), given.mark);
  return rule;
}

// It goes behind all others of its priority. It is marked as the kernel's own, or systemd-networkd
// would delete it as foreign.
Status AddRule(nl_sock* socket, int family, const RoutingRule& given) {
  const Netlink<rtnl_rule> rule = ToNetlink(family, given);
  rtnl_rule_set_protocol(rule.get(), RTPROT_KERNEL);
  if (given != kLocalRule) rtnl_rule_set_iif(rule.get(), "lo");  // Only what this host sends.
  return NetlinkStatus(rtnl_rule_add(socket, rule.get(), 0), "cannot add a routing rule");
}

// The kernel takes the first that fits.
Status DeleteRule(nl_sock* socket, int family, const RoutingRule& rule) {
  const int result = rtnl_rule_delete(socket, ToNetlink(family, rule).get(), 0);
  return NetlinkStatus(result == -NLE_OBJ_NOTFOUND ? 0 : result, "cannot delete a routing rule");
}

StatusOr<std::vector<RoutingRule>> ListRules(nl_sock* socket, int family) {
  ASSIGN_OR_RETURN(const auto all, Dump<rtnl_rule>("routing rules", [&](nl_cache** cache) {
                     return rtnl_rule_alloc_cache(socket, AF_UNSPEC, cache);
                   }));
  std::vector<RoutingRule> rules;
  for (const auto& rule : all) {
    if (rtnl_rule_get_family(rule.get()) != family) continue;
    rules.push_back({rtnl_rule_get_prio(rule.get()), rtnl_rule_get_table(rule.get()),
                     rtnl_rule_get_mark(rule.get())});
  }
  return rules;
}

}  // namespace

Status SetHostRules(nl_sock* socket, int family, bool group, bool outbound) {
  ASSIGN_OR_RETURN(const std::vector<RoutingRule> rules, ListRules(socket, family));
  if (rules.empty() && !group && !outbound) return OkStatus();  // IPv6 may be off.
  const auto has = [&](const RoutingRule& rule) { return std::ranges::count(rules, rule) != 0; };
  const bool moved_by_operator =
      !has(kLocalRule) && std::ranges::any_of(rules, [&](const RoutingRule& rule) {
        return rule.table == RT_TABLE_LOCAL && rule.mark == 0 &&
               !(rule == kEarlierLocalRule && has(kEarlierGroupRule));
      });
  std::vector<RoutingRule> wanted;
  if (group) wanted.assign(kGroupRules.begin(), kGroupRules.end());
  if (!moved_by_operator) wanted.push_back(kLocalRule);
  std::vector<RoutingRule> present = rules;
  std::erase_if(present, [](const RoutingRule& rule) {
    return rule != kLocalRule && std::ranges::count(kGroupRules, rule) == 0;
  });
  if (present != wanted) {
    for (const RoutingRule& rule : wanted) RETURN_IF_ERROR(AddRule(socket, family, rule));
    for (const RoutingRule& rule : present) RETURN_IF_ERROR(DeleteRule(socket, family, rule));
  }
  if (has(kEarlierGroupRule)) {
    RETURN_IF_ERROR(DeleteRule(socket, family, kEarlierLocalRule));
    RETURN_IF_ERROR(DeleteRule(socket, family, kEarlierGroupRule));
  }
  if (outbound == has(kOutboundRule)) return OkStatus();
  return outbound ? AddRule(socket, family, kOutboundRule)
                  : DeleteRule(socket, family, kOutboundRule);
}

}  // namespace beaver::backend
