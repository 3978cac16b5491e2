#include "tools/beaverctl/commands.h"

#include <absl/strings/ascii.h>
#include <fmt/ranges.h>
#include <sys/eventfd.h>

#include <csignal>
#include <fstream>
#include <thread>

#include "common/daemon.h"
#include "common/model/services_file.h"
#include "tools/beaverctl/counter_state.h"
#include "tools/beaverctl/doctor.h"
#include "tools/beaverctl/export.h"
#include "tools/beaverctl/json.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/report.h"

namespace beaver::ctl {
namespace {

template <typename Response, typename Renderer>
int Print(const Context& context, const StatusOr<Response>& response, Renderer render) {
  if (!response.ok()) return ExitWith(response.status());
  const std::string text = context.json ? ToJson(*response) : render(*response);
  return ExitWith(WriteAll(STDOUT_FILENO, text, "the output"));
}

// Turns the first SIGINT or SIGTERM into a stop request. gRPC's threads may be the ones to get the
// signal, so the handler only writes to a descriptor.
class StopOnSignal {
 public:
  StopOnSignal() {
    for (const int number : {SIGINT, SIGTERM}) {
      std::signal(number, [](int) { eventfd_write(Event(), 1); });
    }
  }
  ~StopOnSignal() { eventfd_write(Event(), 1); }

  std::stop_token token() const { return source_.get_token(); }

 private:
  static int Event() {
    static const int kEvent = eventfd(0, EFD_CLOEXEC);
    return kEvent;
  }

  std::stop_source source_;
  std::jthread waiter_{[this, event = Event()] {
    eventfd_t ignored = 0;
    TEMP_FAILURE_RETRY(eventfd_read(event, &ignored));
    source_.request_stop();
    for (const int number : {SIGINT, SIGTERM}) std::signal(number, SIG_DFL);
  }};
};

// Redraws a block of text in place.
class LiveView {
 public:
  ~LiveView() { Show(""); }

  void Show(const std::string& text) {
    // With wrapping off, each line takes one row however narrow the terminal is.
    fmt::print("{}\033[J\033[?7l{}\033[?7h", lines_ == 0 ? "\r" : fmt::format("\033[{}F", lines_),
               text);
    std::fflush(stdout);
    lines_ = std::ranges::count(text, '\n');
  }

 private:
  int64_t lines_ = 0;
};

Status ConfirmLosses(const Context& context, v1::ApplyConfigRequest request, const Path& terminal) {
  request.set_dry_run(true);
  ASSIGN_OR_RETURN(const v1::ApplyConfigResponse plan, context.client.ApplyConfig(request));
  if (plan.losses().empty()) return OkStatus();
  fmt::print(stderr, "{}\nThis {}.\nType \"yes\" to go on: ", fmt::join(plan.changes(), "\n"),
             fmt::join(plan.losses(), ", and "));
  std::ifstream input(terminal);
  std::string answer;
  std::getline(input, answer);
  answer = absl::AsciiStrToLower(absl::StripAsciiWhitespace(answer));
  return answer == "yes" || answer == "y" ? OkStatus() : Failure("nothing was changed");
}

// With -o json it prints the totals that the page shows.
int WriteReport(const Context& context, const Path& file,
                const std::function<StatusOr<Report>()>& gather) {
  const auto write = [&]() -> StatusOr<v1::WatchSummary> {
    RETURN_IF_ERROR(CheckReplaceable(file));
    ASSIGN_OR_RETURN(const Report report, gather());
    RETURN_IF_ERROR(WriteFile(file, ToHtml(report)));
    return report.totals;
  };
  return Print(context, write(),
               [&](const auto&) { return fmt::format("Wrote {}.\n", file.native()); });
}

}  // namespace

int ShowStatus(const Context& context, bool all_counters) {
  return Print(context, context.client.GetStatus(),
               [&](const auto& status) { return RenderStatus(status, all_counters); });
}

int ShowLimits(const Context& context, const v1::GetLimitsRequest& request) {
  StatusOr<v1::FleetLimits> limits = context.client.GetLimits(request);
  if (absl::IsUnimplemented(limits.status()))
    limits = Failure("the controller is too old for limits");
  return Print(context, limits, RenderLimits);
}

int ForgetLimiter(const Context& context, const v1::ForgetLimiterRequest& request) {
  return Print(context, context.client.ForgetLimiter(request), RenderChanges);
}

int ShowConfig(const Context& context) {
  return Print(context, context.client.GetConfig(), FormatServices);
}

int ApplyConfig(const Context& context, const Path& file, bool dry_run, bool yes) {
  const bool piped = file == "-";
  const StatusOr<std::string> text = ReadFile(piped ? "/dev/stdin" : file);
  if (!text.ok()) return ExitWith(text.status());
  v1::ApplyConfigRequest request;
  request.set_yaml(*text);
  request.set_file_name(piped ? "stdin" : file.native());
  // With the file on standard input, the answer comes from the terminal itself.
  const bool on_terminal = isatty(piped ? STDERR_FILENO : STDIN_FILENO) != 0;
  if (on_terminal && !dry_run && !yes) {
    if (const Status agreed = ConfirmLosses(context, request, piped ? "/dev/tty" : "/dev/stdin");
        !agreed.ok())
      return ExitWith(agreed);
  }
  request.set_dry_run(dry_run);
  return Print(context, context.client.ApplyConfig(request), RenderChanges);
}

int SetDrained(const Context& context, const std::string& backend, bool drained) {
  return Print(context, context.client.SetDrained(backend, drained), RenderChanges);
}

int TraceFlow(const Context& context, const v1::TraceRequest& request) {
  return Print(context, context.client.TraceFlow(request), RenderTrace);
}

int RunDoctor(const Context& context) {
  const StatusOr<v1::Diagnosis> diagnosis = Diagnose(context.client);
  if (Print(context, diagnosis, RenderDiagnosis) != kExitDone) return kExitFailed;
  const bool sound =
      std::ranges::count(diagnosis->findings(), v1::SEVERITY_PROBLEM, &v1::Finding::severity) == 0;
  return sound ? kExitDone : kExitFailed;
}

int TakeSnapshot(const Context& context, const v1::TakeSnapshotRequest& request, int tries) {
  const StatusOr<v1::Snapshot> snapshot =
      context.client.TakeSnapshotWithRetries(request, tries, [&](const v1::Snapshot& rejected) {
        if (!context.json) fmt::print(stderr, "{}; trying again\n", RenderVerdict(rejected));
      });
  const int code =
      Print(context, snapshot, [](const auto& taken) { return RenderSnapshot(taken, false); });
  return code == kExitDone && snapshot->verdict() != v1::VERDICT_ACCEPTED ? kExitRejected : code;
}

int WatchSnapshots(const Context& context, const v1::WatchRequest& request) {
  const StopOnSignal stop;
  std::optional<LiveView> live;
  if (!context.json && !request.with_state() && isatty(STDOUT_FILENO) != 0) live.emplace();
  v1::WatchSummary summary;
  const Status status = context.client.Watch(
      request,
      [&](const v1::WatchEvent& event) {
        if (!event.has_summary()) {
          WriteAll(STDOUT_FILENO, ToJson(event, true), "the output").IgnoreError();
          return;
        }
        summary = event.summary();
        if (live) live->Show(RenderWatch(summary));
      },
      stop.token());
  live.reset();
  if (!status.ok() && summary.issued() == 0) return ExitWith(status);
  v1::WatchEvent last;
  *last.mutable_summary() = summary;
  const int code = request.with_state()
                       ? ExitWith(WriteAll(STDOUT_FILENO, ToJson(last, true), "the output"))
                       : Print(context, StatusOr<v1::WatchSummary>(summary), RenderWatch);
  if (!status.ok()) return ExitWith(status);
  return code == kExitDone && summary.issued() != 0 && summary.accepted() == 0 ? kExitRejected
                                                                               : code;
}

int CalibrateTauMin(const Context& context, const CalibrationOptions& options) {
  return Print(context, Calibrate(context.client, options), RenderCalibration);
}

int ListSnapshots(const Context& context, const v1::ListSnapshotsRequest& request) {
  return Print(context, context.client.ListSnapshots(request), RenderList);
}

int ShowSnapshot(const Context& context, const std::string& id, bool in_full) {
  return Print(context, context.client.GetSnapshot(id),
               [&](const auto& snapshot) { return RenderSnapshot(snapshot, in_full); });
}

int ExportSnapshot(const Context& context, const std::string& id, const Path& folder) {
  if (folder == "-") return ExitWith(Export(context.client, id, folder).status());
  return Print(context, Export(context.client, id, folder), [&](const v1::Snapshot& snapshot) {
    return fmt::format("Exported {} to {}, and verified it.\n", snapshot.id(), folder.native());
  });
}

int ReportSnapshot(const Context& context, const std::string& id, const Path& file) {
  return WriteReport(context, file, [&] { return Report::OfSnapshot(context.client, id); });
}

int ReportWatch(const Context& context, const v1::WatchRequest& request, const Path& file) {
  const StopOnSignal stop;
  return WriteReport(context, file,
                     [&] { return Report::OfWatch(context.client, request, stop.token()); });
}

int DeleteSnapshot(const Context& context, const std::string& id) {
  return Print(context, context.client.DeleteSnapshot(id), [](const v1::Snapshot& snapshot) {
    return fmt::format("Deleted {}.\n", snapshot.id());
  });
}

int DiffSnapshots(const Context& context, const std::string& from, const std::string& to) {
  const auto diff = [&]() -> StatusOr<v1::SnapshotDiff> {
    ASSIGN_OR_RETURN(const v1::Snapshot before, context.client.GetAccepted(from));
    ASSIGN_OR_RETURN(const v1::Snapshot after, context.client.GetAccepted(to));
    return Diff(before, after);
  };
  return Print(context, diff(), RenderDiff);
}

}  // namespace beaver::ctl
