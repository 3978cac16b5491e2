#include <fmt/ranges.h>

#include "common/model/names.h"
#include "common/text.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

std::string ListHosts(const std::vector<std::string>& hosts) {
  return hosts.empty() ? "" : " on " + ListSome(hosts);
}

std::string ExplainChoice(const v1::Trace& trace) {
  const std::string hash = fmt::format(
      "its {} hashes to slot {}", trace.hash_source() ? "source address" : "5-tuple", trace.slot());
  std::string why;
  switch (trace.choice()) {
    case v1::CHOICE_HASH:
      why = hash;
      if (!trace.earlier_owners().empty()) {
        why += fmt::format("; an older connection is looked for on {}",
                           fmt::join(trace.earlier_owners(), ", "));
      }
      break;
    case v1::CHOICE_FLOW_TABLE:
      why = fmt::format("it is in the flow table; {}, which {} has", hash,
                        trace.slot_owner().empty() ? "no backend" : trace.slot_owner());
      break;
    case v1::CHOICE_OUTBOUND_PORTS:
      why = "the port is among that backend's outbound_ports";
      break;
    case v1::CHOICE_NO_SERVICE:
      return "dropped: no service has that address, protocol and port";
    case v1::CHOICE_NO_BACKEND:
      return fmt::format("dropped: no backend of group {} takes new flows", trace.group());
    case v1::CHOICE_FENCED:
      return fmt::format("refused: group {} is fenced", trace.group());
    case v1::CHOICE_REFUSED:
      return "refused: no backend is healthy and reachable";
    default:
      return "the SLB did not answer";
  }
  return trace.reachable() ? why
                           : why + "; dropped, as the next hop is unknown or the path is broken";
}

}  // namespace

// Hosts with the same finding share an entry.
std::string RenderDiagnosis(const v1::Diagnosis& diagnosis) {
  std::vector<const v1::Finding*> distinct;
  std::map<std::pair<std::string, std::string>, std::vector<std::string>> hosts;
  for (const v1::Finding& finding : diagnosis.findings()) {
    const auto [entry, is_new] = hosts.try_emplace({finding.problem(), finding.remedy()});
    if (is_new) distinct.push_back(&finding);
    if (!finding.host().empty()) entry->second.push_back(finding.host());
  }
  std::vector<std::string> parts;
  for (const v1::Finding* finding : distinct) {
    parts.push_back(fmt::format("{}: {}{}\n  {}\n  To mend: {}\n", EnumName(finding->severity()),
                                Printable(finding->check()),
                                ListHosts(hosts[{finding->problem(), finding->remedy()}]),
                                Printable(finding->problem()), Printable(finding->remedy())));
  }
  if (std::ranges::count(diagnosis.findings(), v1::SEVERITY_PROBLEM, &v1::Finding::severity) == 0) {
    parts.emplace_back("No problems found.\n");
  }
  return Paragraphs(parts);
}

std::string RenderTrace(const v1::TraceResponse& response) {
  Table table({"SLB", "GROUP", "BACKEND", "ADDRESS", "WHY"});
  for (const v1::Trace& trace : response.slbs()) {
    table.Add({trace.slb(), trace.group(), trace.backend(), trace.address(), ExplainChoice(trace)});
  }
  return table.ToString();
}

}  // namespace beaver::ctl
