#include "common/files.h"
#include "common/model/site.h"
#include "common/text.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

std::string IdText(uint64_t id) { return id == 0 ? "" : std::to_string(id); }

std::string SiteSummary(const v1::SiteStatus& site) {
  std::string text = fmt::format("Group {} {} (term {}).\n", site.group(),
                                 DescribeStage(site.stage()), site.term());
  const std::string age = FormatDuration(Nanos(site.watermark_age_ns()));
  if (site.peer_group().empty())
    return text + "It is no longer paired, and refuses clients until \"beaverctl unfence\".\n";
  if (site.stage() == v1::SITE_STAGE_DEPOSED)
    return text + "It refuses clients, and keeps its data until \"beaverctl standby follow\".\n";
  if (ShipsLog(site.stage())) {
    if (site.watermark() != 0)
      text += fmt::format("  last cut      {}, {} ago\n", site.watermark(), age);
    return site.problem().empty()
               ? text
               : text + fmt::format("  no cuts       {}\n", Printable(site.problem()));
  }
  text += site.watermark() == 0
              ? "  watermark     none yet, so it cannot be promoted\n"
              : fmt::format("  watermark     {}, {} old\n", site.watermark(), age);
  if (site.lag_ns() != 0)
    text += fmt::format("  lag           {}\n", FormatDuration(Nanos(site.lag_ns())));
  text += fmt::format("  held back by  {}\n", site.held_back_by());
  return site.oldest_cut().empty() ? text
                                   : text + fmt::format("  oldest cut    {}\n", site.oldest_cut());
}

std::string ShardTable(const v1::SiteStatus& site) {
  Table table(
      {"BACKEND", "PARTNER", "STREAM", ">DURABLE", ">APPLIED", ">LAG", ">STORED", "PROBLEM"});
  for (const v1::SiteStatus::Shard& shard : site.shards()) {
    const char* up = shard.copying() ? "copying" : "up";
    table.Add({shard.backend(), shard.partner(), shard.connected() ? up : "down",
               IdText(shard.durable()), IdText(shard.applied()),
               shard.lag_ns() == 0 ? "" : FormatDuration(Nanos(shard.lag_ns())),
               shard.stored_bytes() == 0 ? "" : FormatSize(shard.stored_bytes()),
               Printable(shard.problem())});
  }
  std::string text = table.ToString();
  for (const v1::SiteStatus::Shard& shard : site.shards()) {
    if (const std::string restart = DescribeRestart(shard); !restart.empty())
      text += fmt::format("Note: {}.\n", restart);
  }
  return text;
}

}  // namespace

std::string RenderStandby(const v1::StandbyStatus& status) {
  std::vector<std::string> parts;
  for (const v1::SiteStatus& site : status.groups())
    parts.insert(parts.end(), {SiteSummary(site), ShardTable(site)});
  return parts.empty() ? "No group is paired with another site.\n" : Paragraphs(parts);
}

std::string RenderPromotion(const v1::PromoteReport& report) {
  std::string text = "Group " + report.group();
  if (report.unchanged()) {
    text += " is the primary already";
  } else {
    text += report.promoted() ? " is the primary now" : " would become the primary";
  }
  if (report.watermark() != 0)
    text += fmt::format(", from the cut {} at {}", report.watermark(), report.time());
  text += report.promoted() && !report.unchanged()
              ? fmt::format(". That took {}.\n", FormatDuration(Nanos(report.took_ns())))
              : ".\n";
  if (report.lossless()) {
    text += "Nothing is lost, as the other site is fenced first.\n";
  } else if (report.watermark() != 0 && !report.unchanged()) {
    text += fmt::format("What the other site did after that cut is lost: at most {}.\n",
                        FormatDuration(Nanos(report.loss_ns())));
  }
  for (const std::string& note : report.notes())
    text += fmt::format("Note: {}.\n", Printable(note));
  return text;
}

}  // namespace beaver::ctl
